package docs_test

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	testName = regexp.MustCompile(`Test[A-Z]\w+`)
	denial   = regexp.MustCompile(`(?i)\b(cannot|can't|can not|can never|unable)\b`)
)

func readGuarantees(t *testing.T) string {
	page, err := os.ReadFile("guarantees.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
}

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
	names := testName.FindAllString(readGuarantees(t), -1)
	if len(names) == 0 {
		t.Fatal("the page names no test")
	}
	for _, name := range names {
		if !strings.Contains(sources.String(), "\nfunc "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}

func TestEachClaimHasATest(t *testing.T) {
	for _, claim := range untestedClaims(readGuarantees(t)) {
		t.Errorf("no test stands beside: %s", claim)
	}
}

// untestedClaims returns the rows without a test in a table whose last column is for tests.
// In the threat model it also returns each party without such a table, and each denial outside one.
func untestedClaims(page string) (claims []string) {
	_, model, found := strings.Cut(page, "\n## Threat model\n")
	if !found {
		return []string{"a page without a threat model"}
	}
	model, _, _ = strings.Cut(model, "\n## ")
	parties := strings.Split(model, "\n### ")[1:]
	if len(parties) == 0 {
		claims = append(claims, "a threat model without parties")
	}
	for _, party := range parties {
		if !strings.Contains(party, "\n| Cannot | Tests |\n|---|---|\n|") {
			name, _, _ := strings.Cut(party, "\n")
			claims = append(claims, name)
		}
	}
	for _, block := range strings.Split(model, "\n\n") {
		if !isTableOfTests(block) && denial.MatchString(block) {
			claims = append(claims, strings.TrimSpace(block))
		}
	}
	for _, block := range strings.Split(page, "\n\n") {
		if isTableOfTests(block) {
			rows := strings.Split(strings.TrimSpace(block), "\n")[2:]
			claims = append(claims, slices.DeleteFunc(rows, endsInATest)...)
		}
	}
	return claims
}

func isTableOfTests(block string) bool { return strings.Contains(block, "| Tests |\n|---") }

func endsInATest(row string) bool {
	cells := strings.Split(strings.Trim(row, "| "), "|")
	return len(cells) > 1 && testName.MatchString(cells[len(cells)-1])
}

func TestUntestedClaimsAreFound(t *testing.T) {
	const party = "\n## Threat model\n\n### A thief\n\nIt can run.\n\n"
	const page = party + "| Cannot | Tests |\n|---|---|\n| Fly | `TestFlight` |\n"
	for text, want := range map[string]string{
		page:                                  "",
		page + "| Swim | |\n":                 "| Swim | |",
		page + "| Pass `TestDive` | |\n":      "| Pass `TestDive` | |",
		page + "\nIt cannot swim.\n":          "It cannot swim.",
		page + "\n### A spy\n\nIt can see.\n": "A spy",
		page + "\n## What holds\n\n| Guarantee | Tests |\n|---|---|\n| All | soon |\n": "| All | soon |",
		"# Guarantees\n": "a page without a threat model",
	} {
		if got := strings.Join(untestedClaims(text), "; "); got != want {
			t.Errorf("got %q, want %q, in:\n%s", got, want, text)
		}
	}
}
