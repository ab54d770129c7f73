package demo

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

const (
	accounts       = 300
	openingBalance = 100
	clients        = 24
)

// bank is the load: accounts, and clients that move money between them.
type bank struct {
	nodes     []*node
	held      map[string][]string // the accounts on each node
	committed atomic.Int64
	stopping  atomic.Bool
	running   sync.WaitGroup
}

// open makes every account in one transaction, and finds where each is held.
func (b *bank) open(ctx context.Context) error {
	t := txn{Put: make(map[string]string)}
	for i := range accounts {
		t.Put[fmt.Sprint("account/", i)] = strconv.Itoa(openingBalance)
	}
	if err := b.nodes[0].commit(ctx, t); err != nil {
		return err
	}
	b.held = make(map[string][]string)
	for account := range t.Put {
		_, header, err := b.nodes[0].call(ctx, http.MethodGet, "/keys/"+account, nil)
		if err != nil {
			return err
		}
		owner := header.Get("Kv-Shard")
		b.held[owner] = append(b.held[owner], account)
	}
	return nil
}

func (b *bank) start(ctx context.Context) {
	for i := range clients {
		b.running.Go(func() {
			for ctx.Err() == nil && !b.stopping.Load() {
				if b.transfer(ctx, b.nodes[i%len(b.nodes)]) == nil {
					b.committed.Add(1)
				} else {
					_ = sleep(ctx, 5*time.Millisecond) // a conflict, or a dead node
				}
			}
		})
	}
}

// stop lets each client finish its transfer.
func (b *bank) stop() {
	b.stopping.Store(true)
	b.running.Wait()
}

// transfer moves money between two shards, if neither balance changes meanwhile.
func (b *bank) transfer(ctx context.Context, origin *node) (err error) {
	var names [2]string
	var was [2]int
	for side, i := range rand.Perm(len(b.nodes))[:2] {
		held := b.held[b.nodes[i].name]
		names[side] = held[rand.IntN(len(held))]
		was[side], err = balance(ctx, b.nodes[i], names[side])
		if err != nil {
			return err
		}
	}
	from := names[0]
	to := names[1]
	amount := min(was[0], 1+rand.IntN(10))
	return origin.commit(ctx, txn{
		If:  map[string]string{from: strconv.Itoa(was[0]), to: strconv.Itoa(was[1])},
		Put: map[string]string{from: strconv.Itoa(was[0] - amount), to: strconv.Itoa(was[1] + amount)},
	})
}

func balance(ctx context.Context, n *node, account string) (int, error) {
	body, _, err := n.call(ctx, http.MethodGet, "/keys/"+account, nil)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(body))
}

// sum adds up the accounts on one node.
func (b *bank) sum(ctx context.Context, n *node) (total int, err error) {
	for _, account := range b.held[n.name] {
		amount, err := balance(ctx, n, account)
		if err != nil {
			return 0, err
		}
		total += amount
	}
	return total, nil
}
