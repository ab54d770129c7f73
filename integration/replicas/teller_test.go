package replicas

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/host/seam"
)

// tellerVariable holds the tellerConfig that makes the test binary a teller.
const tellerVariable = "NBAC_TEST_TELLER"

type tellerConfig struct {
	Name, Secret  string
	Peers         []string
	Resource, DSN string // empty if it only begins transfers
	Postgres      bool
	SweepInterval time.Duration
	Meek          bool // it ends no session of another's, as if it lacked the right
}

// teller is a replica of the bank, written as a user would write it, but for its holds.
type teller struct {
	node  *commit.Node
	db    *sql.DB
	holds *holds
	peers *http.Client
}

// connections is enough for every transfer that a test holds.
const connections = 64

// runTeller serves until SIGTERM has drained it.
func runTeller(config string) error {
	var c tellerConfig
	if err := json.Unmarshal([]byte(config), &c); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	t := &teller{holds: newHolds(), peers: &http.Client{Transport: httptx.Transport(&http.Transport{MaxIdleConnsPerHost: connections})}}
	resources, err := t.connect(ctx, c)
	if err != nil {
		return err
	}
	cfg := commit.Config{
		Name: c.Name, Stateless: true, Listen: "127.0.0.1:0", Peers: c.Peers, Secret: []byte(c.Secret),
		Resources: resources, SweepInterval: c.SweepInterval,
	}
	seam.Of(&cfg).Drop = t.holds.drop
	t.node, err = commit.Open(cfg)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("/admin/", http.StripPrefix("/admin", admin.Handler(t.node, admin.Options{Token: c.Secret})))
	mux.Handle("POST /posting", httptx.Handler(t.node, http.HandlerFunc(t.servePosting)))
	mux.HandleFunc("POST /transfer", t.serveTransfer)
	mux.HandleFunc("POST /release", func(http.ResponseWriter, *http.Request) { t.holds.release() })
	go func() { _ = http.Serve(l, mux) }() // until the process ends
	fmt.Printf("log %s serves at %s\n", t.node.Status().Self.Log, l.Addr())
	select {
	case <-ctx.Done():
		return t.node.Drain(context.Background())
	case <-t.node.Done():
		return t.node.Err()
	}
}

func (t *teller) connect(ctx context.Context, c tellerConfig) (map[string]commit.Resource, error) {
	var resource sqlResource
	switch {
	case c.Resource == "":
		return nil, nil
	case c.Postgres:
		r, err := postgres.Open(ctx, fmt.Sprint(c.DSN, "&pool_max_conns=", connections), postgres.Options{
			Apply: func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
				return t.apply(ctx, b, func(s string) error { _, err := tx.Exec(ctx, s); return err })
			},
		})
		if err != nil {
			return nil, err
		}
		resource, t.db = r, r.SQL()
	default:
		r, err := mysql.Open(ctx, c.DSN, mysql.Options{
			Apply: func(ctx context.Context, tx *mysql.Tx, b commit.Branch) error {
				return t.apply(ctx, b, func(s string) error { _, err := tx.ExecContext(ctx, s); return err })
			},
		})
		if err != nil {
			return nil, err
		}
		r.DB().SetMaxOpenConns(connections)
		r.DB().SetMaxIdleConns(connections)
		resource, t.db = r, r.SQL()
	}
	return map[string]commit.Resource{c.Resource: heldResource{resource, t.holds, c.Meek}}, nil
}

// posting is what a transfer does to one account.
type posting struct {
	Transfer, Account, Amount int
	Hold                      hold
}

func (p posting) write(exec func(statement string) error) error {
	if err := exec(fmt.Sprintf("UPDATE accounts SET balance = balance + %d WHERE id = %d", p.Amount, p.Account)); err != nil {
		return err
	}
	return exec(fmt.Sprintf("INSERT INTO entries VALUES (%d, %d, %d)", p.Transfer, p.Account, p.Amount))
}

// apply makes the posting of a payload.
func (t *teller) apply(ctx context.Context, b commit.Branch, exec func(string) error) error {
	var p posting
	if err := json.Unmarshal(b.Payload, &p); err != nil {
		return err
	}
	t.holds.plan(b.Tx, p.Hold)
	if err := p.write(exec); err != nil {
		return err
	}
	return t.holds.reach(ctx, b.Tx, working)
}

// post makes a posting in the transaction of a context.
func (t *teller) post(ctx context.Context, p posting) error {
	id, _ := commit.Current(ctx)
	t.holds.plan(id, p.Hold)
	return p.write(func(s string) error { _, err := t.db.ExecContext(ctx, s); return err })
}

func (t *teller) servePosting(w http.ResponseWriter, r *http.Request) {
	var p posting
	err := json.NewDecoder(r.Body).Decode(&p)
	if err == nil {
		err = t.post(r.Context(), p)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

// order asks a teller to be the origin of a transfer.
type order struct {
	Legs        []leg
	Account     int
	Interactive bool // its work is done before it is submitted, and not from payloads
	Wait        bool // for every participant to apply it
	Hold        hold
	Deadline    time.Duration // for votes, if not the default
}

// leg is a posting, and the teller that is to make it.
type leg struct {
	posting
	Node, HTTP, Resource string
}

// reply is what the origin says. It says it twice, so that the ID is known even if it dies.
type reply struct {
	ID      commit.ID
	Outcome commit.Outcome
	Error   string
}

func (t *teller) serveTransfer(w http.ResponseWriter, r *http.Request) {
	var o order
	if err := json.NewDecoder(r.Body).Decode(&o); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	options := []commit.TxOption{commit.WithTries(1)}
	if o.Deadline > 0 {
		options = append(options, commit.WithVoteTimeout(o.Deadline))
	}
	said := reply{Outcome: commit.Pending}
	var whole *commit.Tx
	err := t.node.Run(r.Context(), func(ctx context.Context, tx *commit.Tx) error {
		whole, said.ID = tx, tx.ID()
		if err := errors.Join(json.NewEncoder(w).Encode(said), http.NewResponseController(w).Flush()); err != nil {
			return err
		}
		return t.transfer(ctx, tx, o)
	}, options...)
	if err == nil && o.Wait {
		err = whole.Wait(r.Context())
	}
	switch {
	case err == nil:
		said.Outcome = commit.Committed
	case errors.Is(err, commit.ErrInDoubt), o.Wait:
		said.Error = err.Error()
	default:
		said.Outcome, said.Error = commit.Aborted, err.Error()
	}
	_ = json.NewEncoder(w).Encode(said) // it fails only once the client has gone
}

func (t *teller) transfer(ctx context.Context, tx *commit.Tx, o order) error {
	t.holds.begin(tx.ID(), o.Hold)
	for _, l := range o.Legs {
		body, err := json.Marshal(l.posting)
		switch {
		case err != nil:
		case !o.Interactive:
			tx.Add(l.Node, l.Resource, body)
		case l.Node == t.node.Name():
			err = t.post(ctx, l.posting)
		default:
			err = t.call(ctx, l.HTTP, body)
		}
		if err != nil {
			return err
		}
	}
	if !o.Interactive {
		return nil
	}
	return t.holds.reach(ctx, tx.ID(), working)
}

func (t *teller) call(ctx context.Context, addr string, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+addr+"/posting", bytes.NewReader(body))
	if err != nil {
		return err
	}
	resp, err := t.peers.Do(req)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = errors.New(string(text))
	}
	return errors.Join(err, resp.Body.Close())
}

// beTeller does not return if this process was started as a teller.
func beTeller() {
	config := os.Getenv(tellerVariable)
	if config == "" {
		return
	}
	if err := runTeller(config); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}
