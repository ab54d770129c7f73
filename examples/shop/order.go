package main

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"time"
)

// order is the body of a request to either service.
type order struct {
	Key      string `json:"key"` // the client's choice, and the same when it repeats a request
	Item     string `json:"item"`
	Quantity int32  `json:"quantity"`
}

// readOrder answers a bad request itself.
func readOrder(w http.ResponseWriter, r *http.Request) (o order, ok bool) {
	err := json.NewDecoder(r.Body).Decode(&o)
	if err != nil || !o.valid() {
		http.Error(w, `want JSON such as {"key": "any unique text", "item": "teapot", "quantity": 1}`, http.StatusBadRequest)
		return o, false
	}
	return o, true
}

func (o order) valid() bool { return isName(o.Key) && isName(o.Item) && o.Quantity >= 1 }

func isName(s string) bool { return s != "" && len(s) <= 200 && !strings.Contains(s, "\x00") }

// keepAlive keeps a connection for each request that may be under way. The
// default keeps two, and would dial for nearly every order under load.
func keepAlive() http.RoundTripper {
	return &http.Transport{MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute}
}

func post(ctx context.Context, client *http.Client, url string, body []byte) (status int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return 0, err
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := client.Do(req)
	if err != nil {
		return 0, err
	}
	return resp.StatusCode, resp.Body.Close()
}
