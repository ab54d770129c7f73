package commit_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/nbac/nbac/commit"
)

// printer is the smallest resource. A real one locks in Prepare and writes in Commit.
type printer struct{}

func (printer) Prepare(context.Context, commit.Branch) error   { return nil } // votes Yes
func (printer) Abort(context.Context, commit.Branch) error     { return nil }
func (printer) Recover(context.Context, []commit.Branch) error { return nil }

func (printer) Commit(_ context.Context, b commit.Branch) error {
	_, err := fmt.Printf("%s\n", b.Payload)
	return err
}

// Three nodes, here in one process, commit a transaction across two of them.
func Example() {
	dir, err := os.MkdirTemp("", "nbac")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	var node *commit.Node
	var peers []string
	for _, name := range []string{"a", "b", "c"} {
		node, err = commit.Open(commit.Config{
			Name:      name,
			Dir:       filepath.Join(dir, name),
			Listen:    "127.0.0.1:0",
			Peers:     peers,
			Resources: map[string]commit.Resource{"printer": printer{}},
		})
		if err != nil {
			log.Fatal(err)
		}
		defer node.Close()
		peers = append(peers, node.Addr())
	}

	err = node.Run(context.Background(), func(_ context.Context, tx *commit.Tx) error {
		tx.Add("a", "printer", []byte("order placed"))
		tx.Add("b", "printer", []byte("stock reserved"))
		return nil
	})
	if err != nil {
		log.Fatal(err) // matches commit.ErrAborted or commit.ErrInDoubt
	}
	// Unordered output:
	// order placed
	// stock reserved
}

// soldOut votes No.
type soldOut struct{ printer }

func (soldOut) Prepare(context.Context, commit.Branch) error { return errors.New("sold out") }

// openShop opens a node with no peers, which needs AllowBlocking.
func openShop() (node *commit.Node, remove func()) {
	dir, err := os.MkdirTemp("", "nbac")
	if err == nil {
		node, err = commit.Open(commit.Config{
			Name: "shop", Dir: dir, Listen: "127.0.0.1:0", AllowBlocking: true,
			Resources: map[string]commit.Resource{"orders": printer{}, "stock": soldOut{}},
		})
	}
	if err != nil {
		log.Fatal(err)
	}
	return node, func() { _, _ = node.Close(), os.RemoveAll(dir) }
}

// Every error is either an abort, which is final, or doubt, which is not.
func ExampleTx_Commit() {
	node, remove := openShop()
	defer remove()
	ctx := context.Background()

	tx := node.Begin(ctx)
	tx.Add("shop", "stock", []byte("one teapot"))
	var abort *commit.AbortError
	switch err := tx.Commit(ctx); {
	case err == nil:
		fmt.Println("committed")
	case errors.As(err, &abort) && abort.Temporary():
		fmt.Println("aborted by a failure: try again with a new Tx")
	case errors.As(err, &abort):
		fmt.Println(abort.Cause, "by", abort.Resource+":", abort.Reason)
	default: // commit.ErrInDoubt
		fmt.Println("do not retry: ask for the outcome of", tx.ID())
	}
	// Output: refused by stock: sold out
}

// An ID that was saved before Commit is enough to learn the outcome, at any node.
func ExampleNode_Outcome() {
	node, remove := openShop()
	defer remove()
	ctx := context.Background()

	tx := node.Begin(ctx)
	saved := tx.ID().String()
	tx.Add("shop", "orders", []byte("order placed"))
	_ = tx.Commit(ctx) // suppose that this answer is lost

	id, err := commit.ParseID(saved)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(node.Outcome(ctx, id))
	// Output:
	// order placed
	// committed <nil>
}
