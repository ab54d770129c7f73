package nbac

import (
	"io/fs"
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
	return strings.ReplaceAll(string(text), "\r", "")
}

func pagesIn(t *testing.T, dir string) []string {
	pages, err := filepath.Glob(dir + "/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatalf("%s has no pages (%v)", dir, err)
	}
	return pages
}

var (
	goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")
	// savedFile matches a whole file that the reader is told to save, with its name.
	savedFile = regexp.MustCompile("(?s)Save this as `([^`]+)`:\n\n```go\n(.*?)```")
)

func withoutLayout(code string) string { return strings.Join(strings.Fields(code), " ") }

// allCode returns the text of every Go file in the repository.
func allCode(t *testing.T) string {
	var code strings.Builder
	err := filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(path) == ".go" {
			code.WriteString(withoutLayout(read(t, path)))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return code.String()
}

func TestExcerptsComeFromCodeThatIsCompiled(t *testing.T) {
	code := allCode(t)
	for _, page := range append(pagesIn(t, "docs/guide"), "README.md", "docs/transactions.md", "docs/resources.md") {
		text := savedFile.ReplaceAllString(read(t, page), "")
		for _, block := range goBlock.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(code, withoutLayout(block[1])) {
				t.Errorf("%s has this, which is in no Go file:\n%s", page, block[1])
			}
		}
	}
}

func TestTheGuidesProgramsCompile(t *testing.T) {
	if testing.Short() {
		t.Skip("it compiles programs")
	}
	root := t.TempDir()
	packages := make(map[string][]string)
	for _, page := range pagesIn(t, "docs/guide") {
		for _, file := range savedFile.FindAllStringSubmatch(read(t, page), -1) {
			path := filepath.Join(root, file[1])
			dir := filepath.Dir(path)
			if err := os.MkdirAll(dir, 0o700); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(path, []byte(file[2]), 0o600); err != nil {
				t.Fatal(err)
			}
			packages[dir] = append(packages[dir], path)
		}
	}
	if len(packages) != 2 {
		t.Fatalf("found %d programs, want one for each service", len(packages))
	}
	for _, files := range packages {
		// Files that are named one by one are built with this module's dependencies.
		out, err := exec.CommandContext(t.Context(), "go", append([]string{"vet"}, files...)...).CombinedOutput()
		if err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}

// anchors returns the names by which GitHub links to a page's headings.
func anchors(t *testing.T, page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(read(t, page), -1) {
		name := punctuation.ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

func TestLinksLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`)
	for _, page := range slices.Concat(pagesIn(t, "docs"), pagesIn(t, "docs/guide"), []string{"README.md"}) {
		for _, match := range link.FindAllStringSubmatch(goBlock.ReplaceAllString(read(t, page), ""), -1) {
			target := page
			anchor := match[2]
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
				continue
			}
			if anchor != "" && filepath.Ext(target) == ".md" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s: %s has no heading %q", page, target, anchor)
			}
		}
	}
}

func TestEveryPageIsListed(t *testing.T) {
	for _, page := range pagesIn(t, "docs") {
		if !strings.Contains(read(t, "README.md"), "("+filepath.ToSlash(page)+")") {
			t.Errorf("the README does not list %s", page)
		}
	}
	for _, page := range pagesIn(t, "docs/guide") {
		name := filepath.Base(page)
		if name != "README.md" && !strings.Contains(read(t, "docs/guide/README.md"), "("+name+")") {
			t.Errorf("the guide does not list %s", page)
		}
	}
}
