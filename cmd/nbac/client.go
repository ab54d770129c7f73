package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// client talks to one node's admin handler.
type client struct {
	address string
	timeout time.Duration
	token   *source

	base   *url.URL
	bearer string
}

// remote declares the flags of a command that talks to a node.
func (t *tool) remote(flags *flag.FlagSet, act func(context.Context, *client, []string) error) action {
	c := &client{token: t.token(flags)}
	t.jsonFlag(flags)
	flags.StringVar(&c.address, "admin", "", "the node's admin `ADDRESS`, if not $NBAC_ADMIN: host:port, or a URL")
	flags.DurationVar(&c.timeout, "timeout", 30*time.Second, "the `TIME` to wait for each answer")
	return func(ctx context.Context, args []string) (err error) {
		if c.address == "" {
			c.address = t.getenv("NBAC_ADMIN")
		}
		c.base, err = adminURL(c.address)
		if err != nil {
			return misuse{err}
		}
		if c.timeout <= 0 {
			return misuse{errors.New("--timeout must be positive")}
		}
		token, _, err := c.token.read()
		if err != nil {
			return err
		}
		c.bearer = string(token)
		return act(ctx, c, args)
	}
}

// adminURL completes an address. One with no path means /admin/.
func adminURL(address string) (*url.URL, error) {
	address = strings.TrimSpace(address)
	if address == "" {
		return nil, errors.New("name a node with --admin or NBAC_ADMIN, such as 127.0.0.1:8401")
	}
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	isHTTP := err == nil && (u.Scheme == "http" || u.Scheme == "https")
	if !isHTTP || u.Host == "" {
		return nil, errors.New("the admin address must be host:port, or an http or https URL")
	}
	if u.Path == "" {
		u.Path = "/admin/"
	}
	return u, nil
}

// needToken fails before an operator is asked to confirm what would be refused.
func (c *client) needToken() error {
	if c.bearer == "" {
		return errors.New("this needs the node's admin token, from --token-file or NBAC_TOKEN")
	}
	return nil
}

func get[T any](ctx context.Context, c *client, route string) (T, error) {
	return call[T](ctx, c, http.MethodGet, route, nil)
}

func post[T, Order any](ctx context.Context, c *client, route string, order Order) (v T, err error) {
	body, err := json.Marshal(order)
	if err != nil {
		return v, err
	}
	return call[T](ctx, c, http.MethodPost, route, body)
}

const (
	// grace lets the node be the first to give up, since it can say what is missing.
	grace     = time.Second
	maxAnswer = 256 << 20
)

// A redirect would turn a POST into a GET, or carry the token elsewhere.
var httpClient = http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func call[T any](ctx context.Context, c *client, method, route string, body []byte) (v T, err error) {
	ctx, cancel := context.WithDeadline(ctx, time.Now().Add(c.timeout).Add(grace))
	defer cancel()
	u := c.base.JoinPath(route)
	u.RawQuery = url.Values{"wait": {c.timeout.String()}}.Encode()
	request, err := http.NewRequestWithContext(ctx, method, u.String(), bytes.NewReader(body))
	if err != nil {
		return v, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if c.bearer != "" {
		request.Header.Set("Authorization", "Bearer "+c.bearer)
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return v, fmt.Errorf("no answer from %s: %w", c.base.Redacted(), errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }()
	answer := json.NewDecoder(io.LimitReader(response.Body, maxAnswer))
	// Any other service's JSON would decode to a status in which all is well.
	if response.Header.Get("Nbac-Admin") != "1" {
		return v, fmt.Errorf("%s answered %q, and not as a node's admin handler: check the port and the path", c.base.Redacted(), response.Status)
	}
	if response.StatusCode == http.StatusOK {
		err = answer.Decode(&v)
	} else {
		var failure struct{ Error string }
		err = answer.Decode(&failure)
		if err == nil {
			return v, errors.New(failure.Error)
		}
	}
	if err != nil {
		return v, fmt.Errorf("reading the answer of %s: %w", c.base.Redacted(), err)
	}
	return v, nil
}
