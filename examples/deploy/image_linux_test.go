package deploy

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

var image = flag.Bool("image", false, "follow the Dockerfile, which needs root and compiles the programs afresh")

// The test needs no container engine. It runs the Dockerfile's build commands,
// copies what each image would hold into an empty directory, and runs the
// entry point there with chroot, as the image's user.
func TestTheImagesHoldAllThatTheyNeed(t *testing.T) {
	if !*image {
		t.Skip("it needs -image")
	}
	stages := readStages(t)
	out := filepath.Join(t.TempDir(), "out")
	for _, command := range stages["build"]["RUN"] {
		shell(t, strings.ReplaceAll(command, "/out", out))
	}

	usage, err := unpack(t, stages["shop"], out)("help").CombinedOutput()
	if err != nil || !bytes.Contains(usage, []byte("shop orders")) {
		t.Errorf("shop help: %v\n%s", err, usage)
	}

	nbac := unpack(t, stages["nbac"], out)
	admin := proctest.Addr(t)
	witness := nbac("witness", "--name=w", "--dir=/data/log", "--listen=127.0.0.1:0", "--http="+admin)
	witness.Stderr = t.Output()
	if err := witness.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = witness.Wait() }) // The end of the test's context has killed it.
	proctest.Eventually(t, func() error {
		_, err := request(http.MethodGet, "http://"+admin+"/metrics", "")
		return err
	})
	if status, err := nbac("status", "--admin", admin).CombinedOutput(); err != nil {
		t.Errorf("nbac status: %v\n%s", err, status)
	}

	refusal, err := nbac("witness", "--name=w", "--dir=/usr/log", "--listen=127.0.0.1:0").CombinedOutput()
	if err == nil || !bytes.Contains(refusal, []byte("permission denied")) {
		t.Errorf("outside /data the user should have no right to write: %v\n%s", err, refusal)
	}
}

func shell(t *testing.T, command string) {
	cmd := exec.CommandContext(t.Context(), "sh", "-c", command)
	cmd.Dir = "../.."
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
}

// unpack lays out an image's files, and returns a way to run its entry point among them.
func unpack(t *testing.T, s stage, out string) func(args ...string) *exec.Cmd {
	root := t.TempDir()
	if err := os.Chmod(root, 0o755); err != nil {
		t.Fatal(err)
	}
	for _, line := range s["COPY"] {
		words := strings.Fields(line)
		from := strings.Replace(words[len(words)-2], "/out", out, 1)
		to := root + words[len(words)-1]
		shell(t, fmt.Sprintf("mkdir -p %q && cp -rL %q %q", filepath.Dir(to), from, to))
		if owner, ok := strings.CutPrefix(words[1], "--chown="); ok {
			shell(t, fmt.Sprintf("chown -R %s %q", owner, to))
		}
	}
	var user syscall.Credential
	if _, err := fmt.Sscanf(s.only(t, "USER"), "%d:%d", &user.Uid, &user.Gid); err != nil {
		t.Fatal(err)
	}
	var entry []string
	if err := json.Unmarshal([]byte(s.only(t, "ENTRYPOINT")), &entry); err != nil {
		t.Fatal(err)
	}
	return func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), entry[0], append(entry[1:], args...)...)
		cmd.Dir = "/"
		cmd.Env = []string{}
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: root, Credential: &user}
		return cmd
	}
}
