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

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/metrics"
)

// settings are those of any one process.
type settings struct {
	listen, http  string
	cluster       string
	peers         []string
	secret        []byte
	accept        [][]byte // other secrets, during a rotation
	dsn           string   // of a service
	stock, events string   // of the orders service
	name, dir     string   // of a witness
}

func parseSettings(command string, args []string) (s settings, err error) {
	flags := flag.NewFlagSet("shop "+command, flag.ContinueOnError)
	required := make(map[string]*string)
	need := func(value *string, name, usage string) {
		flags.StringVar(value, name, "", usage+" (required)")
		required["--"+name] = value
	}
	flags.StringVar(&s.listen, "listen", "127.0.0.1:0", "the `HOST:PORT` for peers")
	flags.StringVar(&s.cluster, "cluster", "", "the cluster's `NAME`")
	flags.Func("peers", "the witnesses' `ADDRESSES`, with commas between", func(list string) error {
		s.peers = strings.Fields(strings.ReplaceAll(list, ",", " "))
		return nil
	})
	if command == "witness" {
		need(&s.name, "name", "its `NAME`")
		need(&s.dir, "dir", "the `DIR` for its log")
	} else {
		flags.StringVar(&s.http, "http", "127.0.0.1:0", "the `HOST:PORT` to serve at")
		s.dsn = os.Getenv("SHOP_DSN")
		required["the database's DSN, in SHOP_DSN,"] = &s.dsn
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
	text := os.Getenv("NBAC_SECRET")
	if text != "" && err == nil {
		s.secret, s.accept, err = commit.ParseSecrets([]byte(text))
	}
	return s, err
}

// config is what the witnesses and the replicas have in common.
func (s settings) config() commit.Config {
	return commit.Config{Cluster: s.cluster, Listen: s.listen, Peers: s.peers, Secret: s.secret, AcceptSecrets: s.accept}
}

// openReplica opens the node of a service that has one database and no disk.
func (s settings) openReplica(name string, database commit.Resource) (*commit.Node, error) {
	config := s.config()
	config.Stateless = true
	config.Resources = map[string]commit.Resource{name: database}
	collector := metrics.New()
	config.Observer = collector
	if err := prometheus.Register(collector); err != nil {
		return nil, err
	}
	node, err := commit.Open(config)
	if err != nil {
		return nil, err
	}
	collector.Watch(node)
	return node, nil
}

// serve answers requests until ctx ends, and then finishes what is under way.
func serve(ctx context.Context, s settings, node *commit.Node, mux *http.ServeMux) error {
	mux.HandleFunc("GET /ready", func(w http.ResponseWriter, _ *http.Request) {
		if err := node.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	mux.Handle("GET /metrics", promhttp.Handler())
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
	// Requests end first, since a draining node would refuse their transactions.
	return errors.Join(err, server.Shutdown(ctx), node.Drain(ctx), node.Close())
}

// A witness keeps the log that the services' replicas do without.
func runWitness(ctx context.Context, s settings) error {
	config := s.config()
	config.Name = s.name
	config.Dir = s.dir
	node, err := commit.Open(config)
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
