package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/commit/metrics"
)

var witnessCommand = command{
	name: "witness", summary: "run a node with no resources, which helps to decide",
	help: `Runs a node that holds no data and only helps to decide. Three of them decide for
any number of stateless replicas, and one gives two durable services their third:

  nbac witness --name w --dir data/w --listen 127.0.0.1:7403 \
      --peers 127.0.0.1:7401,127.0.0.1:7402 --http 127.0.0.1:8403

SIGTERM or an interrupt drains it, and a second one stops it at once. If it cannot
finish what is open and hand on its outcomes in time, it says why and fails; its
directory is then still needed.

SIGHUP rereads the secret file, whose first line is used and the others accepted.
Renewed TLS files are taken up by themselves, with the next connection.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		w := witness{
			secret: t.source(flags, "secret-file", "NBAC_SECRET", "the cluster's secrets"), token: t.token(flags),
			logger: hclog.New(&hclog.LoggerOptions{Output: t.stderr}),
		}
		flags.StringVar(&w.config.Name, "name", "", "the node's `NAME`, unique in the cluster (required)")
		flags.StringVar(&w.config.Cluster, "cluster", "", "the cluster's `NAME`, so that members of another are refused")
		flags.StringVar(&w.config.Dir, "dir", "", "the `DIR` for its log, on a disk that outlives the process (required)")
		flags.StringVar(&w.config.Listen, "listen", "", "the `HOST:PORT` for peers, over TCP and UDP (required)")
		flags.StringVar(&w.config.Advertise, "advertise", "", "the `HOST:PORT` at which peers reach it, if not that one")
		flags.Func("peers", "the `ADDRESSES` of any members, with commas between", func(list string) error {
			w.config.Peers = append(w.config.Peers, strings.FieldsFunc(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })...)
			return nil
		})
		flags.IntVar(&w.config.Faults, "faults", 1, "the cluster is to tolerate `N` failures")
		flags.BoolVar(&w.config.Insecure, "insecure", false, "allow listening off loopback with no secret")
		flags.BoolVar(&w.wan, "wan", false, "use the timing for a cluster across regions")
		flags.StringVar(&w.http, "http", "", "the `HOST:PORT` at which to serve /admin/ and /metrics")
		flags.StringVar(&w.cert, "tls-cert", "", "the PEM `FILE` with its certificate, if the members use their own")
		flags.StringVar(&w.key, "tls-key", "", "the PEM `FILE` with that certificate's key")
		flags.StringVar(&w.ca, "tls-ca", "", "the PEM `FILE` with the authority that signs the members' certificates")
		flags.DurationVar(&w.drainTimeout, "drain-timeout", 25*time.Second, "the `TIME` that it has to drain")
		return w.run
	},
}

// witness carries out the witness command, and holds what its flags say.
type witness struct {
	config        commit.Config
	secret, token *source
	wan           bool
	http          string
	cert, key, ca string
	drainTimeout  time.Duration
	logger        hclog.Logger
}

func (w *witness) run(ctx context.Context, _ []string) (err error) {
	// From here on no signal is fatal, however early it comes.
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)

	if err := w.configure(); err != nil {
		return err
	}
	token, _, err := w.token.read()
	if err != nil {
		return err
	}
	var listener net.Listener
	if w.http != "" {
		listener, err = net.Listen("tcp", w.http)
		if err != nil {
			return fmt.Errorf("--http: %w", err)
		}
		defer func() { _ = listener.Close() }()
	}
	collector := metrics.New()
	w.config.Observer = collector
	node, err := commit.Open(w.config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	collector.Watch(node)

	logger := w.logger.With("listen", node.Addr())
	failed := make(chan error, 1)
	if listener != nil {
		server := w.server(admin.Handler(node, admin.Options{Token: string(token)}), collector)
		go func() { failed <- server.Serve(listener) }()
		defer func() { _ = server.Close() }()
		logger = logger.With("http", listener.Addr().String())
	}
	logger.Info("the witness is running", "name", node.Name())
	return w.serve(ctx, node, signals, failed)
}

func (w *witness) configure() (err error) {
	c := &w.config
	switch {
	case c.Name == "" || c.Dir == "" || c.Listen == "":
		return misuse{errors.New("--name, --dir and --listen are required")}
	case c.Faults < 1 || w.drainTimeout <= 0:
		return misuse{errors.New("--faults and --drain-timeout must be positive")}
	case (w.cert == "") != (w.key == "") || (w.cert == "") != (w.ca == ""):
		return misuse{errors.New("--tls-cert, --tls-key and --tls-ca go together")}
	}
	c.Logger = w.logger
	if w.wan {
		c.Profile = commit.WAN
	}
	c.Secret, c.AcceptSecrets, err = w.secret.read()
	if err == nil && w.cert != "" {
		c.TLS, err = commit.LoadTLS(w.cert, w.key, w.ca, w.logger)
	}
	return err
}

func (w *witness) server(handler http.Handler, collector *metrics.Collector) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector)
	mux := http.NewServeMux()
	mux.Handle("/admin/", http.StripPrefix("/admin", handler))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /{$}", http.RedirectHandler("/admin/", http.StatusFound))
	return &http.Server{
		Handler: mux, ErrorLog: w.logger.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 2 * time.Minute, WriteTimeout: 2 * time.Minute,
	}
}

// serve answers signals until the node has drained or stopped.
func (w *witness) serve(ctx context.Context, node *commit.Node, signals <-chan os.Signal, failed <-chan error) error {
	var drained chan error
	stopped := node.Done()
	for {
		select {
		case s := <-signals:
			switch {
			case s == syscall.SIGHUP:
				w.reload(node)
			case drained != nil:
				return w.undrained(errors.New("a second signal stopped it before it had drained"))
			default:
				w.logger.Info("draining")
				drained = make(chan error, 1)
				stopped = nil // From here on, the drain reports why the node stopped.
				go func() { drained <- w.drain(ctx, node) }()
			}
		case err := <-drained:
			if err == nil {
				w.logger.Info("drained")
			}
			return err
		case <-stopped:
			return node.Err()
		case err := <-failed:
			return fmt.Errorf("serving HTTP: %w", err)
		}
	}
}

// drainReport is how often a slow drain says what holds it up. The process may
// be killed before it gives up, and an operator may be able to help.
const drainReport = 3 * time.Second

func (w *witness) drain(ctx context.Context, node *commit.Node) error {
	ctx, cancel := context.WithTimeout(ctx, w.drainTimeout)
	defer cancel()
	for {
		part, cancel := context.WithTimeout(ctx, drainReport)
		err := node.Drain(part)
		cancel()
		switch {
		case !errors.Is(err, context.DeadlineExceeded):
			return err
		case ctx.Err() != nil:
			return w.undrained(err)
		}
		w.logger.Warn("still draining", "reason", err)
	}
}

func (w *witness) undrained(why error) error {
	return fmt.Errorf("%w; nothing is lost while %s is kept, so start it there again", why, w.config.Dir)
}

func (w *witness) reload(node *commit.Node) {
	if w.secret.file == "" {
		w.logger.Warn("there is no --secret-file to reread")
		return
	}
	secret, accept, err := w.secret.read()
	if err == nil {
		err = node.SetSecrets(secret, accept...)
	}
	if err != nil {
		w.logger.Error("the secrets stay as they were", "error", err)
		return
	}
	w.logger.Info("secrets reread", "count", 1+len(accept))
}
