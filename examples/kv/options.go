package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/nbac/nbac/commit"
)

// options are those of kv serve.
type options struct {
	node                  commit.Config
	http                  string
	shards                shards
	secretFile, tokenFile string
}

func parseOptions(args []string) (*options, error) {
	var o options
	var peers, list string
	f := flag.NewFlagSet("kv serve", flag.ContinueOnError)
	f.StringVar(&o.node.Name, "name", "", "this node's `name`, one of those in --shards (required)")
	f.StringVar(&o.node.Dir, "dir", "", "the `directory` of its log and its data (required)")
	f.StringVar(&o.node.Listen, "listen", "", "the `host:port` for other nodes, TCP and UDP (required)")
	f.StringVar(&o.node.Advertise, "advertise", "", "the `host:port` at which they reach it, if not --listen")
	f.StringVar(&o.http, "http", "", "the `host:port` for clients, /admin/ and /metrics (required)")
	f.StringVar(&peers, "peers", "", "the --listen `addresses` of other nodes, with commas between")
	f.StringVar(&list, "shards", "", "every node's `name=host:port` for HTTP, with commas between (required)")
	f.StringVar(&o.node.Cluster, "cluster", "", "the cluster's `name`, so that members of another are refused")
	f.StringVar(&o.secretFile, "secret-file", "", "a `file` of the cluster's secrets, reread on SIGHUP (default $NBAC_SECRET)")
	f.StringVar(&o.tokenFile, "token-file", "", "a `file` with the token that lets /admin/ make changes (default $NBAC_TOKEN)")
	f.BoolVar(&o.node.OneWrite, "one-write", false, "begin transactions in one-write mode")

	f.SetOutput(io.Discard) // main prints the error
	err := f.Parse(args)
	if errors.Is(err, flag.ErrHelp) {
		fmt.Println("Usage: kv serve [flags]\n\nRuns one node, until SIGTERM drains it.")
		f.SetOutput(os.Stdout)
		f.PrintDefaults()
	}
	if err != nil {
		return nil, fmt.Errorf("%w: see kv serve --help", err)
	}
	if f.NArg() > 0 {
		return nil, fmt.Errorf("unexpected argument %q", f.Arg(0))
	}
	for _, name := range []string{"name", "dir", "listen", "http", "shards"} {
		if f.Lookup(name).Value.String() == "" {
			return nil, fmt.Errorf("--%s is required: see kv serve --help", name)
		}
	}
	o.shards, err = parseShards(list)
	if err != nil {
		return nil, fmt.Errorf("--shards: %w", err)
	}
	if o.shards.addr[o.node.Name] == "" {
		return nil, fmt.Errorf("--shards does not list this node, %q", o.node.Name)
	}
	o.node.Peers = strings.FieldsFunc(peers, func(r rune) bool { return r == ',' || r == ' ' })
	return &o, nil
}

// readSecrets reads what must not be a flag, since other users can see flags.
// It returns nothing if there is neither a file nor a variable.
func readSecrets(path, variable string) (secret []byte, accept [][]byte, err error) {
	text := []byte(os.Getenv(variable))
	if path != "" {
		text, err = os.ReadFile(path)
		if err != nil {
			return nil, nil, err
		}
	} else if len(text) == 0 {
		return nil, nil, nil
	}
	secret, accept, err = commit.ParseSecrets(text)
	if err != nil {
		err = fmt.Errorf("%s: %w", cmp.Or(path, variable), err)
	}
	return secret, accept, err
}
