// Command scripted is a service that does what each request tells it to. It uses
// only what commit ab2f3c9 has, so that tests can build it against that too.
//
//	scripted HTTP-ADDRESS PEERS SECRET RESOURCE DSN
//
// POST /run begins a transaction, and POST /join joins its caller's. The body of
// both is a JSON list of steps.
package main

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
)

// step has one of Change, Call and Answer set.
type step struct {
	Change string // It is a statement that must change one row.

	Call  string          // It is a URL, which may answer with any status.
	Steps json.RawMessage // These are what Call sends.

	Answer string // It is "flush" or "fail".
}

type service struct {
	db     *sql.DB
	node   *commit.Node
	client *http.Client
}

func main() {
	addr := os.Args[1]
	peers := os.Args[2]
	secret := os.Args[3]
	name := os.Args[4]
	dsn := os.Args[5]
	resource, err := postgres.Open(context.Background(), dsn, postgres.Options{})
	if err != nil {
		log.Fatal(err)
	}
	node, err := commit.Open(commit.Config{
		Stateless: true, Listen: "127.0.0.1:0", Peers: strings.Split(peers, ","), Secret: []byte(secret),
		Profile: commit.WAN, Resources: map[string]commit.Resource{name: resource},
	})
	if err != nil {
		log.Fatal(err)
	}
	s := service{resource.SQL(), node, &http.Client{Transport: httptx.Transport(nil)}}
	http.HandleFunc("GET /ready", s.ready)
	http.HandleFunc("POST /run", s.run)
	http.Handle("POST /join", httptx.Handler(node, http.HandlerFunc(s.join)))
	log.Fatal(http.ListenAndServe(addr, nil))
}

func answer(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
	}
}

// ready succeeds once the node has met as many members as the request names.
func (s service) ready(w http.ResponseWriter, r *http.Request) {
	met := len(s.node.Status().Members)
	if strconv.Itoa(met) != r.FormValue("members") {
		answer(w, fmt.Errorf("it has met %d members", met))
		return
	}
	answer(w, s.node.Ready())
}

func (s service) run(w http.ResponseWriter, r *http.Request) {
	script, _ := io.ReadAll(r.Body) // What is cut off is no JSON.
	follow := func(ctx context.Context, _ *commit.Tx) error { return s.follow(ctx, w, script) }
	answer(w, s.node.Run(r.Context(), follow, commit.WithTries(1)))
}

func (s service) join(w http.ResponseWriter, r *http.Request) {
	script, _ := io.ReadAll(r.Body) // What is cut off is no JSON.
	answer(w, s.follow(r.Context(), w, script))
}

func (s service) follow(ctx context.Context, w http.ResponseWriter, script []byte) error {
	var steps []step
	err := json.Unmarshal(script, &steps)
	for _, next := range steps {
		switch {
		case err != nil:
			return err
		case next.Change != "":
			err = s.change(ctx, next.Change)
		case next.Call != "":
			err = s.call(ctx, next.Call, next.Steps)
		case next.Answer == "flush":
			err = http.NewResponseController(w).Flush()
		case next.Answer == "fail":
			err = errors.New("it was told to fail")
		}
	}
	return err
}

func (s service) change(ctx context.Context, statement string) error {
	result, err := s.db.ExecContext(ctx, statement)
	if err != nil {
		return err
	}
	rows, err := result.RowsAffected()
	if rows != 1 {
		return fmt.Errorf("%q changed %d rows", statement, rows)
	}
	return err
}

func (s service) call(ctx context.Context, url string, script []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(script))
	if err != nil {
		return err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}
