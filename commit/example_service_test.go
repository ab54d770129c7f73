package commit_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"sync"
	"time"

	"github.com/nbac/nbac/commit"
)

// conflict is an error that may pass, as a deadlock does.
type conflict struct{}

func (conflict) Error() string   { return "the row is locked" }
func (conflict) Temporary() bool { return true }

// busyOnce votes No the first time that it is asked.
type busyOnce struct {
	printer
	first sync.Once
}

func (r *busyOnce) Prepare(context.Context, commit.Branch) (err error) {
	r.first.Do(func() { err = conflict{} })
	return err
}

// After a temporary failure, Run calls the function again. Only one try commits.
func ExampleNode_Run() {
	node, remove := openShop()
	defer remove()
	if err := node.AddResource("busy", new(busyOnce)); err != nil {
		log.Fatal(err)
	}

	err := node.Run(context.Background(), func(_ context.Context, tx *commit.Tx) error {
		fmt.Println("trying")
		tx.Add(commit.Anywhere, "busy", []byte("order placed"))
		return nil
	})
	fmt.Println(err)
	// Output:
	// trying
	// trying
	// order placed
	// <nil>
}

// A hook is for an effect that must happen only if the transaction commits.
func ExampleAfterCommit() {
	node, remove := openShop()
	defer remove()
	var cache sync.Map
	cache.Store("teapot", "1 in stock")

	err := node.Run(context.Background(), func(ctx context.Context, tx *commit.Tx) error {
		tx.Add("shop", "orders", []byte("order placed"))
		commit.AfterCommit(ctx, func(context.Context) { cache.Delete("teapot") })
		return nil
	})
	if err == nil {
		err = node.Drain(context.Background()) // Hooks run in the background, and this waits for them.
	}
	_, cached := cache.Load("teapot")
	fmt.Println(cached, err)
	// Output:
	// order placed
	// false <nil>
}

var errSoldOut = errors.New("sold out")

// A handler turns the result of Run into the status of its answer.
func ExampleIsTemporary() {
	statusOf := func(err error) int {
		switch {
		case err == nil:
			return http.StatusCreated
		case errors.Is(err, errSoldOut): // Your own errors come back as they were.
			return http.StatusConflict
		case errors.Is(err, commit.ErrInDoubt): // It may have committed.
			return http.StatusGatewayTimeout
		case commit.IsTemporary(err): // It has aborted, but may commit later.
			return http.StatusServiceUnavailable
		default:
			return http.StatusInternalServerError
		}
	}

	node, remove := openShop()
	defer remove()
	ctx := context.Background()
	fmt.Println(statusOf(node.Run(ctx, func(context.Context, *commit.Tx) error { return errSoldOut })))
	fmt.Println(statusOf(node.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
		tx.Add(commit.Anywhere, "a resource that no member serves now", nil)
		return nil
	}, commit.WithTries(1), commit.WithVoteTimeout(100*time.Millisecond))))
	// Output:
	// 409
	// 503
}

// A tenant comes and goes while the node runs.
func ExampleNode_AddResource() {
	node, remove := openShop()
	defer remove()
	ctx := context.Background()
	tenant := printer{}

	if err := node.AddResource("tenant-7", tenant); err != nil {
		log.Fatal(err)
	}
	err := node.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
		tx.Add(commit.Anywhere, "tenant-7", []byte("welcome"))
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := node.RemoveResource(ctx, "tenant-7"); err != nil {
		log.Fatal(err)
	}
	// Output: welcome
}
