package nbac

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func goBlocks(t *testing.T, page string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```go\r?\n(.*?)```").FindAllStringSubmatch(read(t, page), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no example", page)
	}
	return blocks
}

func TestReadmeQuotesTheExamples(t *testing.T) {
	examples := strings.Join(strings.Fields(read(t, "examples/transfer/main.go")+read(t, "examples/shop/stock.go")+read(t, "examples/shop/serve.go")), " ")
	for _, block := range goBlocks(t, "README.md") {
		if !strings.Contains(examples, strings.Join(strings.Fields(block), " ")) {
			t.Errorf("this is in no example, so nothing runs it:\n%s", block)
		}
	}
}

func TestWalkThroughCompiles(t *testing.T) {
	programs := slices.DeleteFunc(goBlocks(t, "docs/services.md"), func(block string) bool { return !strings.HasPrefix(block, "package main") })
	if len(programs) != 2 {
		t.Fatalf("found %d programs, want one for each service", len(programs))
	}
	for _, program := range programs {
		file := filepath.Join(t.TempDir(), "main.go")
		if err := os.WriteFile(file, []byte(program), 0o600); err != nil {
			t.Fatal(err)
		}
		if out, err := exec.CommandContext(t.Context(), "go", "vet", file).CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob("docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	readme := read(t, "README.md")
	for _, page := range append(pages, "README.md") {
		if page != "README.md" && !strings.Contains(readme, "("+filepath.ToSlash(page)+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, link := range regexp.MustCompile(`\]\(([^)#:]+)(#[^)]*)?\)`).FindAllStringSubmatch(read(t, page), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), link[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
