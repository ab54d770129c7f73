package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/nbac/nbac/commit"
)

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients}}

// call returns the body of the answer, and an error unless its status is 200.
func (n *node) call(ctx context.Context, method, path string, body []byte) ([]byte, http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+n.http+path, bytes.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err = io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s at node %s: %s: %s", method, path, n.name, resp.Status, bytes.TrimSpace(body))
	}
	return body, resp.Header, err
}

func getJSON[T any](ctx context.Context, n *node, path string) (v T, err error) {
	body, _, err := n.call(ctx, http.MethodGet, path, nil)
	if err == nil {
		err = json.Unmarshal(body, &v)
	}
	return v, err
}

func (n *node) status(ctx context.Context) (commit.Status, error) {
	return getJSON[commit.Status](ctx, n, "/admin/status")
}

func (n *node) outcome(ctx context.Context, id commit.ID) (commit.Outcome, error) {
	v, err := getJSON[struct{ Outcome commit.Outcome }](ctx, n, "/txn/"+id.String())
	return v.Outcome, err
}

// txn is the body of POST /txn.
type txn struct {
	If  map[string]string `json:"if,omitempty"`
	Put map[string]string `json:"put"`
}

// commit returns nil only if t has committed.
func (n *node) commit(ctx context.Context, t txn) error {
	body, err := json.Marshal(t)
	if err == nil {
		_, _, err = n.call(ctx, http.MethodPost, "/txn", body)
	}
	return err
}
