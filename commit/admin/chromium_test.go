package admin_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// browser is a tab of headless Chromium, driven by the DevTools protocol over
// a pair of pipes, on which each message is JSON and a zero byte.
type browser struct {
	t        *testing.T
	in, out  *os.File
	messages *bufio.Reader
	session  string
	calls    int
	faults   []string // uncaught exceptions, and what the page's policy blocked
}

type params map[string]any

func findChromium(t *testing.T) string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		// Windows cannot hand the pipes to a child.
		if path, err := exec.LookPath(name); err == nil && runtime.GOOS != "windows" {
			return path
		}
	}
	const need = "this test needs Chromium on the PATH: install the package chromium"
	if os.Getenv("NBAC_BROWSER") == "require" {
		t.Fatal(need)
	}
	t.Skip(need)
	return ""
}

func must[T any](t *testing.T) func(T, error) T {
	return func(v T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func pipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	return r, w
}

func startBrowser(t *testing.T) *browser {
	if testing.Short() {
		t.Skip("it starts a browser")
	}
	program := findChromium(t)
	profile := must[string](t)(os.MkdirTemp("", "chromium"))
	// Chromium's children may write there for a moment after it has gone.
	t.Cleanup(func() { proctest.Eventually(t, func() error { return os.RemoveAll(profile) }) })
	cmd := exec.Command(program,
		"--headless", "--disable-gpu", "--no-first-run", "--remote-debugging-pipe", "--user-data-dir="+profile,
		// These keep it off the network.
		"--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // it will not start as root otherwise
	}
	itsIn, in := pipe(t)
	out, itsOut := pipe(t)
	cmd.ExtraFiles = []*os.File{itsIn, itsOut}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	_ = itsIn.Close()
	_ = itsOut.Close()
	t.Cleanup(func() {
		_ = in.Close() // which tells it to exit
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
	})
	b := &browser{t: t, in: in, out: out, messages: bufio.NewReader(out)}
	target := b.call("Target.createTarget", params{"url": "about:blank"}).TargetID
	b.session = b.call("Target.attachToTarget", params{"targetId": target, "flatten": true}).SessionID
	b.call("Runtime.enable", params{})
	b.call("Log.enable", params{})
	return b
}

// result has the fields of all the results that the tests read.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value any }
	ExceptionDetails    json.RawMessage
}

func (b *browser) call(method string, p params) result {
	b.t.Helper()
	b.calls++
	request := params{"id": b.calls, "method": method, "params": p}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	must[int](b.t)(b.in.Write(append(must[[]byte](b.t)(json.Marshal(request)), 0)))
	for {
		_ = b.out.SetReadDeadline(time.Now().Add(time.Minute))
		text := strings.TrimSuffix(must[string](b.t)(b.messages.ReadString(0)), "\x00")
		var m struct {
			ID     int
			Method string
			Result result
			Error  json.RawMessage
		}
		err := json.Unmarshal([]byte(text), &m)
		switch {
		case m.Error != nil && method == "Runtime.evaluate": // as when the page is replaced meanwhile
			return result{ExceptionDetails: m.Error}
		case err != nil, m.Error != nil:
			b.t.Fatalf("%s: %v in %s", method, err, text)
		case m.ID == b.calls:
			return m.Result
		case m.Method == "Runtime.exceptionThrown", m.Method == "Log.entryAdded" && strings.Contains(text, `"source":"security"`):
			b.faults = append(b.faults, text)
		}
	}
}

// eval returns the value of a JavaScript expression or promise, or what it threw, as text.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	r := b.call("Runtime.evaluate", params{"expression": expression, "returnByValue": true, "awaitPromise": true})
	if r.ExceptionDetails != nil {
		return "threw " + string(r.ExceptionDetails)
	}
	return fmt.Sprint(r.Result.Value)
}

// await waits until the text of an element holds the parts in order, whatever the space in it.
func (b *browser) await(selector string, parts ...string) {
	b.t.Helper()
	proctest.Eventually(b.t, func() error {
		text := strings.Join(strings.Fields(b.eval(fmt.Sprintf("document.querySelector(%q)?.innerText", selector))), " ")
		rest := text
		for _, part := range parts {
			var found bool
			_, rest, found = strings.Cut(rest, part)
			if !found {
				return fmt.Errorf("%s lacks %q: %s", selector, part, text)
			}
		}
		return nil
	})
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}
