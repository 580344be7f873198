package docs_test

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

// A guarantee must not outlive its test.
func TestGuaranteesNameTestsThatExist(t *testing.T) {
	project := os.DirFS("..")
	var sources strings.Builder
	err := fs.WalkDir(project, ".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, "_test.go") {
			var source []byte
			source, err = fs.ReadFile(project, path)
			sources.Write(source)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	page, err := fs.ReadFile(project, "docs/guarantees.md")
	names := regexp.MustCompile(`Test[A-Z]\w+`).FindAllString(string(page), -1)
	if err != nil || len(names) == 0 {
		t.Fatalf("the page names no test: %v", err)
	}
	for _, name := range names {
		if !strings.Contains(sources.String(), "\nfunc "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}
