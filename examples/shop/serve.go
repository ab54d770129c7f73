package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
)

// settings are those of any one process.
type settings struct {
	listen, http  string
	peers         []string
	secret        []byte
	dsn           string // of a service
	stock, events string // of the orders service
	name, dir     string // of a witness
}

func parseSettings(command string, args []string) (s settings, err error) {
	flags := flag.NewFlagSet("shop "+command, flag.ContinueOnError)
	required := make(map[string]*string)
	need := func(value *string, name, usage string) {
		flags.StringVar(value, name, "", usage+" (required)")
		required["--"+name] = value
	}
	flags.StringVar(&s.listen, "listen", "127.0.0.1:0", "the `HOST:PORT` for peers")
	flags.Func("peers", "the witnesses' `ADDRESSES`, with commas between", func(list string) error {
		s.peers = strings.Fields(strings.ReplaceAll(list, ",", " "))
		return nil
	})
	if command == "witness" {
		need(&s.name, "name", "its `NAME`")
		need(&s.dir, "dir", "the `DIR` for its log")
	} else {
		flags.StringVar(&s.http, "http", "127.0.0.1:0", "the `HOST:PORT` to serve at")
		s.dsn, required["the database's DSN, in SHOP_DSN,"] = os.Getenv("SHOP_DSN"), &s.dsn
	}
	if command == "orders" {
		need(&s.stock, "stock", "the stock service's `URL`")
		need(&s.events, "events", "the `URL` to which events are posted")
	}
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	if flags.NArg() > 0 {
		return s, fmt.Errorf("%s takes only flags, not %q", command, flags.Arg(0))
	}
	for name, value := range required {
		if *value == "" {
			err = errors.Join(err, fmt.Errorf("%s is required", name))
		}
	}
	s.secret = []byte(os.Getenv("NBAC_SECRET"))
	return s, err
}

// serve answers requests until ctx ends, and then finishes what is under way.
func serve(ctx context.Context, s settings, node *commit.Node, mux *http.ServeMux) error {
	mux.HandleFunc("GET /ready", func(w http.ResponseWriter, _ *http.Request) {
		if err := node.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	listener, err := net.Listen("tcp", s.http)
	if err != nil {
		return errors.Join(err, node.Close())
	}
	fmt.Println("listening at", listener.Addr())
	server := &http.Server{Handler: http.MaxBytesHandler(mux, 4096), ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err = <-failed:
	case <-node.Done():
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(err, server.Shutdown(ctx), node.Drain(ctx), node.Close())
}

// A witness keeps the log that the services' replicas do without.
func runWitness(ctx context.Context, s settings) error {
	node, err := commit.Open(commit.Config{Name: s.name, Dir: s.dir, Listen: s.listen, Peers: s.peers, Secret: s.secret})
	if err != nil {
		return err
	}
	fmt.Println("listening at", node.Addr())
	select {
	case <-node.Done():
	case <-ctx.Done():
	}
	return errors.Join(node.Err(), node.Close())
}
