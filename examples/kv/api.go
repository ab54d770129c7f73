package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
)

const (
	resourceName = "kv"

	// patience is how long a request waits for an outcome, or for a locked key.
	patience = 10 * time.Second

	shardHeader  = "Kv-Shard"  // in the answer to a read: the key's owner
	layoutHeader = "Kv-Layout" // in a read passed on to the owner: the shards of its sender
)

// api is the HTTP interface. Any node answers any request.
type api struct {
	node   *commit.Node
	store  *store
	shards shards
	client *http.Client // for reads of other shards
}

func newAPI(node *commit.Node, s *store, shards shards) *api {
	return &api{node, s, shards, &http.Client{
		Transport: &http.Transport{MaxIdleConnsPerHost: 256, IdleConnTimeout: time.Minute},
	}}
}

// handler adds the store's routes to those of mux.
func (a *api) handler(mux *http.ServeMux) http.Handler {
	mux.HandleFunc("POST /txn", a.postTxn)
	mux.HandleFunc("GET /txn/{id}", a.getTxn)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A ServeMux would tidy the dots and doubled slashes out of a key.
		if key, ok := strings.CutPrefix(r.URL.Path, "/keys/"); ok {
			a.serveKey(w, r, key)
		} else {
			mux.ServeHTTP(w, r)
		}
	})
}

// result is the answer about a transaction.
type result struct {
	ID      commit.ID `json:"id"`
	Outcome string    `json:"outcome"`
	Reason  string    `json:"reason,omitempty"`
}

// commit runs a transaction with a branch for each shard that it touches.
func (a *api) commit(w http.ResponseWriter, r *http.Request, c *change) {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	c.Began = time.Now().UnixNano()

	tx := a.node.Begin(ctx)
	for shard, part := range c.split(a.shards) {
		payload, _ := json.Marshal(part) // cannot fail for this type
		tx.Add(shard, resourceName, payload)
	}
	// Decide would be as correct, but a client's next transaction could then
	// meet the locks of its last.
	err := tx.Commit(ctx)
	switch {
	case err == nil:
		reply(w, http.StatusOK, result{tx.ID(), "committed", ""})
	case errors.Is(err, commit.ErrAborted):
		reply(w, http.StatusConflict, result{tx.ID(), "aborted", err.Error()})
	default:
		reply(w, http.StatusGatewayTimeout, result{tx.ID(), "in-doubt", err.Error()})
	}
}

func (a *api) postTxn(w http.ResponseWriter, r *http.Request) {
	body, err := readBody(w, r)
	if err != nil {
		refuse(w, err)
		return
	}
	c, err := parseTxn(body)
	if err != nil {
		refuse(w, err)
		return
	}
	a.commit(w, r, c)
}

func (a *api) getTxn(w http.ResponseWriter, r *http.Request) {
	id, err := commit.ParseID(r.PathValue("id"))
	if err != nil {
		refuse(w, err)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	outcome, err := a.node.Outcome(ctx, id)
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
		return
	}
	reply(w, http.StatusOK, result{id, outcome.String(), ""})
}

func (a *api) serveKey(w http.ResponseWriter, r *http.Request, key string) {
	if err := checkKey(key); err != nil {
		refuse(w, err)
		return
	}
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		a.get(w, r, key)
	case http.MethodPut:
		body, err := readBody(w, r)
		if err != nil {
			refuse(w, err)
			return
		}
		a.commit(w, r, &change{Set: map[string]value{key: body}})
	case http.MethodDelete:
		a.commit(w, r, &change{Set: map[string]value{key: nil}})
	default:
		w.Header().Set("Allow", "GET, HEAD, PUT, DELETE")
		fail(w, http.StatusMethodNotAllowed, fmt.Errorf("a key does not take %s", r.Method))
	}
}

func (a *api) get(w http.ResponseWriter, r *http.Request, key string) {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	owner := a.shards.owner(key)
	layout := r.Header.Get(layoutHeader)
	w.Header().Set(shardHeader, owner)

	var v value
	var err error
	switch {
	case layout != "" && (layout != a.shards.layout() || owner != a.node.Name()):
		err = fmt.Errorf("node %q disagrees with the sender about --shards", a.node.Name())
	case owner == a.node.Name():
		v, err = a.store.read(ctx, key)
	default:
		v, err = a.fetch(ctx, owner, key)
	}
	switch {
	case err != nil:
		fail(w, http.StatusServiceUnavailable, fmt.Errorf("shard %q: %w", owner, err))
	case v == nil:
		fail(w, http.StatusNotFound, errors.New("no such key"))
	default:
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		_, _ = w.Write(v) // if the client has gone, there is nobody to tell
	}
}

// fetch reads a key at its owner.
func (a *api) fetch(ctx context.Context, owner, key string) (value, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+a.shards.addr[owner]+"/keys/"+url.PathEscape(key), nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set(layoutHeader, a.shards.layout())
	resp, err := a.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBody))
	switch {
	case err != nil:
		return nil, err
	case resp.Header.Get(shardHeader) == "": // or a stranger's 404 would pass for an absent key
		return nil, fmt.Errorf("%s is not a kv node", a.shards.addr[owner])
	case resp.StatusCode == http.StatusOK:
		return body, nil
	case resp.StatusCode == http.StatusNotFound:
		return nil, nil
	}
	var p problem
	_ = json.Unmarshal(body, &p) // the status says enough without it
	return nil, fmt.Errorf("%s: %s", resp.Status, p.Error)
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if errors.As(err, new(*http.MaxBytesError)) {
		err = fmt.Errorf("%w: the body is over the limit of %d bytes", errTooLarge, maxBody)
	}
	return body, err
}

// problem is the answer to a request that began no transaction.
type problem struct {
	Error string `json:"error"`
}

func refuse(w http.ResponseWriter, err error) {
	if errors.Is(err, errTooLarge) {
		fail(w, http.StatusRequestEntityTooLarge, err)
	} else {
		fail(w, http.StatusBadRequest, err)
	}
}

func fail(w http.ResponseWriter, status int, err error) { reply(w, status, problem{err.Error()}) }

func reply[T result | problem](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // if the client has gone, there is nobody to tell
}
