package ambient

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"
)

func TestAReportAnswersItsOwnCallOnce(t *testing.T) {
	h := newHost("1", nil)
	origin := begin(h)
	call, callee := visit(t, origin, h)
	if err := callee.Add(Work{Branches: []Item{{Node: "1", Resource: "r"}}}); err != nil {
		t.Fatal(err)
	}
	report := callee.Report()
	if call.Answered(call.Ticket) || call.Answered(report+"x") {
		t.Error("a ticket or a forgery passed for a report")
	}
	for range 2 {
		if !call.Answered(report) {
			t.Error("the report was refused")
		}
	}
	other, _ := visit(t, origin, h)
	if other.Answered(report) {
		t.Error("the report answered another call")
	}
	if len(origin.Work().Branches) != 1 || !origin.MayHaveWritten() {
		t.Errorf("the origin has %+v", origin.Work())
	}
	if !errors.Is(origin.End(), errInFlight) {
		t.Errorf("with a call in flight, the origin ended with %v", origin.Doomed())
	}
}

func TestALongReportIsDeflatedOnlyForACallerThatCanReadIt(t *testing.T) {
	h := newHost("1", nil)
	for callerVersion, kind := range map[int]string{0: "r1.", version: "r2."} {
		call, callee := visit(t, begin(h), h)
		callee.callerVersion = callerVersion
		_ = callee.Add(Work{Branches: []Item{{Node: "1", Resource: "r", Payload: make([]byte, 2*shortReport)}}})
		report := callee.Report()
		if !strings.HasPrefix(report, kind) || !call.Answered(report) {
			t.Errorf("a caller of version %d got %.10q", callerVersion, report)
		}
	}
}

func TestTicketsThatAreRefused(t *testing.T) {
	named := func(cluster string) func(*Self) { return func(s *Self) { s.Cluster = cluster } }
	call, _ := begin(newHost("1", nil, named("staging"))).Call(t.Context(), "stock")
	for cluster, refused := range map[string]bool{"production": true, "staging": false, "": false} {
		_, err := newHost("2", nil, named(cluster)).Join(t.Context(), call.Ticket, "http", "")
		if errors.Is(err, ErrUnsigned) != refused {
			t.Errorf("the cluster %q said %v", cluster, err)
		}
	}

	// An origin's clock may be wrong, so its word counts for more than its ticket.
	expired := Terms{Began: time.Now(), Expires: time.Now().Add(-time.Hour)}
	for _, running := range []bool{false, true} {
		h := newHost("1", nil, func(s *Self) { s.Pending = func(context.Context, string) bool { return running } })
		_, callee := visit(t, new(Tries).Begin(h, "tx", expired), h)
		if (callee.Doomed() == nil) != running {
			t.Errorf("running is %v, and the callee has the doom %v", running, callee.Doomed())
		}
	}
}

func TestOnlyATemporaryDoomEndsTheContext(t *testing.T) {
	cause := errors.New("a failure")
	for _, doom := range []*Doom{Permanent(cause), Temporary(cause)} {
		request, hangUp := context.WithCancel(t.Context())
		part := begin(newHost("1", nil))
		ctx := part.Enter(request)
		detached := Detach(ctx)
		part.Doom(doom)
		if errors.Is(context.Cause(ctx), cause) != doom.Passing {
			t.Errorf("passing is %v, and the context's cause is %v", doom.Passing, context.Cause(ctx))
		}
		if Detach(ctx).Err() != nil || detached.Err() != nil || !Detached(detached) || Detached(request) {
			t.Errorf("passing is %v, and a detached context has ended or is not marked", doom.Passing)
		}
		hangUp()
		<-detached.Done()
	}
}
