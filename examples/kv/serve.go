package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/commit/metrics"
)

const (
	drainWait  = 25 * time.Second // within Kubernetes' default grace of 30 s
	usualDrain = 3 * time.Second  // one that takes longer says why
)

// serve runs a node until a signal stops it, or it fails.
func serve(o *options) (err error) {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGTERM, os.Interrupt)

	cfg := o.node
	cfg.Logger = hclog.New(&hclog.LoggerOptions{Name: "kv"})
	cfg.Limits.Payload = 8 * maxBody // JSON can spend six bytes on one
	cfg.Secret, cfg.AcceptSecrets, err = readSecrets(o.secretFile, "NBAC_SECRET")
	if err != nil {
		return err
	}
	token, _, err := readSecrets(o.tokenFile, "NBAC_TOKEN")
	if err != nil {
		return err
	}

	shard, err := openShard(cfg.Dir, o.shards.layout())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, shard.Close()) }()
	listener, err := net.Listen("tcp", o.http)
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	defer func() { _ = listener.Close() }() // the server may have closed it already

	cfg.Resources = map[string]commit.Resource{resourceName: shard}
	collector := metrics.New()
	cfg.Observer = collector
	node, err := commit.Open(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()

	collector.Watch(node)
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("/admin/", http.StripPrefix("/admin", admin.Handler(node, admin.Options{Token: string(token)})))
	server := &http.Server{
		Handler:        http.NewCrossOriginProtection().Handler(newAPI(node, shard, o.shards).handler(mux)),
		MaxHeaderBytes: 16 * maxKey,
		ReadTimeout:    patience,
		WriteTimeout:   time.Minute,
		IdleTimeout:    2 * time.Minute,
		ErrorLog:       cfg.Logger.StandardLogger(nil),
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	defer shutDown(server)
	cfg.Logger.Info("serving", "node", node.Name(), "listen", node.Addr(), "http", listener.Addr().String())

	for {
		select {
		case s := <-signals:
			if s != syscall.SIGHUP {
				cfg.Logger.Info("draining; signal again to stop at once")
				return drain(node, cfg.Logger)
			}
			if err := rotate(node, o.secretFile); err != nil {
				cfg.Logger.Error("the secrets are unchanged", "error", err)
			} else {
				cfg.Logger.Info("secrets reloaded")
			}
		case <-node.Done():
			return node.Err()
		case <-shard.disk.broken.Done():
			return context.Cause(shard.disk.broken)
		case err := <-served:
			return err
		}
	}
}

// openShard opens the data beside the node's log, which syncs their directory.
// The data is made first, so a log without it means that it has been lost.
func openShard(dir, layout string) (*store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, "kv.db")
	if _, err := os.Stat(filepath.Join(dir, "wal.db")); err == nil {
		if data, err := os.Stat(path); errors.Is(err, os.ErrNotExist) || err == nil && data.Size() == 0 {
			return nil, fmt.Errorf("%s is missing or empty, though its node has run before", path)
		}
	}
	return openStore(path, layout)
}

func rotate(node *commit.Node, path string) error {
	if path == "" {
		return errors.New("there is no --secret-file to reread")
	}
	secret, accept, err := readSecrets(path, "")
	if err != nil {
		return err
	}
	return node.SetSecrets(secret, accept...)
}

// drain finishes the open transactions and hands on their outcomes. Meanwhile
// reads go on, new transactions abort, and /admin/ready tells a load balancer
// to look elsewhere.
func drain(node *commit.Node, logger hclog.Logger) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	within := func(limit time.Duration) error {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		return node.Drain(ctx)
	}
	err := within(usualDrain)
	if errors.Is(err, context.DeadlineExceeded) {
		logger.Warn("still draining", "reason", err)
		err = within(drainWait - usualDrain)
	}
	if err != nil {
		return fmt.Errorf("%w; nothing is lost while its directory is kept, so start it there again", err)
	}
	return nil
}

// shutDown gives the last answers a moment to leave.
func shutDown(server *http.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		_ = server.Close()
	}
}
