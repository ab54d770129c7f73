package integration_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/integration"
)

func TestServiceCallsAHandlerInsideATransaction(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var outcomes []string
	note := func(text string) func(context.Context) {
		return func(context.Context) {
			mu.Lock()
			defer mu.Unlock()
			outcomes = append(outcomes, text)
		}
	}

	// The service waits for its hooks when this ends.
	t.Run("calls", func(t *testing.T) {
		service := integration.OpenService(t, nil)
		echo := httptx.Handler(service.Node, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			commit.AfterCommit(r.Context(), note(string(body)+" committed"))
			commit.AfterAbort(r.Context(), note(string(body)+" aborted"))
			if string(body) == "refused" {
				w.WriteHeader(http.StatusConflict)
			}
			fmt.Fprint(w, string(body))
			w.(http.Flusher).Flush()
		}))
		post := func(body string) *http.Request {
			return httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		}

		answer := service.Abort(echo, post("first"))
		if answer.Body.String() != "first" {
			t.Errorf("got %q", answer.Body)
		}
		answer, err := service.Commit(echo, post("refused"))
		if !errors.Is(err, commit.ErrAborted) || answer.Code != http.StatusConflict {
			t.Errorf("got %v and %d", err, answer.Code)
		}
		service.FailFirstTry()
		answer, err = service.Commit(echo, post("twice"))
		if err != nil || answer.Body.String() != "twice" {
			t.Errorf("got %v and %q", err, answer.Body)
		}
	})
	slices.Sort(outcomes)
	if !slices.Equal(outcomes, []string{"first aborted", "refused aborted", "twice aborted", "twice committed"}) {
		t.Errorf("the outcomes are %q", outcomes)
	}
}
