package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	items  = 8 // and one more that is sold out
	supply = 1_000_000
)

// customers place orders, and keep what they were told for the audit.
type customers struct {
	run     string // starts each key and item, since the databases may have served before
	stop    atomic.Bool
	ordered atomic.Int64

	mu               sync.Mutex
	placed           []string
	refused, repeats int
	events           map[string]bool
}

func (c *customers) item(n int) string { return fmt.Sprint(c.run, "item-", n) }

// shop places one order after another, until it is told to stop.
func (c *customers) shop(ctx context.Context, url string) {
	for !c.stop.Load() && ctx.Err() == nil {
		key := fmt.Sprint(c.run, c.ordered.Add(1))
		body := fmt.Sprintf(`{"key": %q, "item": %q, "quantity": %d}`, key, c.item(rand.IntN(items+1)), 1+rand.IntN(3))
		for ctx.Err() == nil && !c.note(key, send(ctx, http.MethodPost, url+"/orders", body)) {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// note reports whether an answer is final. If not, the request must be repeated.
func (c *customers) note(key string, status int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch status {
	case http.StatusCreated, http.StatusOK:
		c.placed = append(c.placed, key)
	case http.StatusConflict:
		c.refused++
	default:
		c.repeats++
		return false
	}
	return true
}

// await waits for so many more orders to be placed.
func (c *customers) await(ctx context.Context, more int) error {
	goal := len(c.told()) + more
	return until(ctx, "orders to be placed", func() (bool, error) { return len(c.told()) >= goal, nil })
}

// told returns the orders that were said to be placed.
func (c *customers) told() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.placed)
}

// ServeHTTP stands in for a message broker.
func (c *customers) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var event struct{ Key string }
	if err := json.NewDecoder(r.Body).Decode(&event); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if strings.HasPrefix(event.Key, c.run) {
		c.events[event.Key] = true
	}
}

func (c *customers) heard() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.events))
}
