// Package compat holds the exported Go API to the promise in docs/development.md.
// The list of packages is checked with Go alone. Run the comparison with the last release through build/test-api.
package compat

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestImportablePackagesAreListed(t *testing.T) {
	checkout := os.DirFS("../..")
	listed := listedPackages(string(must(fs.ReadFile(checkout, "docs/development.md"))))
	found := importablePackages(checkout)
	for _, name := range without(found, listed) {
		t.Errorf("anyone can import %s, and it would have to keep working\n"+
			"hint: move it under an internal/, or list it under \"Importable packages\" in docs/development.md", name)
	}
	for _, name := range without(listed, found) {
		t.Errorf("docs/development.md lists %s, which cannot be imported", name)
	}
}

func TestImportablePackagesAreFound(t *testing.T) {
	library := &fstest.MapFile{Data: []byte("package p")}
	got := importablePackages(fstest.MapFS{
		"a/a.go":              library,
		"a/b.go":              library,
		"a/internal/b/b.go":   library,
		"a/testdata/b.go":     library,
		"cmd/c/main.go":       {Data: []byte("package main")},
		"cmd/c/d/d.go":        library,
		"docs/docs_test.go":   library,
		"internals/e.go":      library,
		"system/f_windows.go": library,
	})
	if want := []string{"a", "cmd/c/d", "internals", "system"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func listedPackages(page string) (names []string) {
	_, section, _ := strings.Cut(page, "\n### Importable packages\n")
	section, _, _ = strings.Cut(section, "\n#")
	for _, item := range regexp.MustCompile(`(?m)^- .*(\n  .*)*`).FindAllString(section, -1) {
		for _, quoted := range regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(item, -1) {
			names = append(names, quoted[1])
		}
	}
	return names
}

// importablePackages reads the files itself, since "go list" sees one system only, and the test cache cannot see it.
func importablePackages(module fs.FS) (folders []string) {
	for _, file := range publicFiles(module) {
		source := must(fs.ReadFile(module, file))
		parsed := must(parser.ParseFile(token.NewFileSet(), file, source, parser.PackageClauseOnly))
		if parsed.Name.Name != "main" {
			folders = append(folders, path.Dir(file))
		}
	}
	slices.Sort(folders)
	return slices.Compact(folders)
}

// publicFiles returns the Go files that are neither tests nor internal.
func publicFiles(module fs.FS) (files []string) {
	hidden := regexp.MustCompile(`^(internal|testdata|[._].+)$`)
	must(0, fs.WalkDir(module, ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && hidden.MatchString(entry.Name()):
			return fs.SkipDir
		case strings.HasSuffix(file, ".go") && !strings.HasSuffix(file, "_test.go"):
			files = append(files, file)
		}
		return nil
	}))
	return files
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(name string) bool { return slices.Contains(some, name) })
}
