package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"apdugate/scenario/text"
)

// Width is that of the narrowest terminal in the field.
const Width = 80

// Colour is an ANSI colour, for a row's first cell.
type Colour int

// The colours.
const (
	Plain  Colour = 0
	Red    Colour = 31
	Green  Colour = 32
	Yellow Colour = 33
)

// Table aligns its cells, and wraps the last of each row. Cells may hold any text.
type Table struct {
	// Widths, if set, are the least for the first columns, so that tables printed one after another line up.
	Widths []int
	rows   []row
}

type row struct {
	colour Colour
	cells  []string
}

// Row adds one.
func (t *Table) Row(cells ...string) { t.ColouredRow(Plain, cells...) }

// ColouredRow adds one that stands out on a terminal.
func (t *Table) ColouredRow(colour Colour, cells ...string) {
	for i := range cells {
		cells[i] = text.Printable(strings.ReplaceAll(cells[i], "\n", "; "))
	}
	t.rows = append(t.rows, row{colour, cells})
}

// Print writes the table to standard output.
func (t *Table) Print() {
	fmt.Print(t.render(IsTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"))
}

// String returns the table without colours.
func (t *Table) String() string { return t.render(false) }

func (t *Table) render(coloured bool) string {
	widths := slices.Clone(t.Widths)
	for _, r := range t.rows {
		for i, cell := range r.cells[:len(r.cells)-1] {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], utf8.RuneCountInString(cell)+2)
		}
	}
	var out strings.Builder
	for _, r := range t.rows {
		line := ""
		indent := 0
		last := len(r.cells) - 1
		for i, cell := range r.cells[:last] {
			padding := strings.Repeat(" ", widths[i]-utf8.RuneCountInString(cell))
			if i == 0 && coloured && r.colour != Plain {
				cell = fmt.Sprintf("\x1b[%dm%s\x1b[0m", r.colour, cell)
			}
			line += cell + padding
			indent += widths[i]
		}
		out.WriteString(strings.TrimRight(line+Wrap(r.cells[last], indent), " ") + "\n")
	}
	return out.String()
}

// Wrap breaks text that starts at a column between words, and indents what follows to that column.
// It splits no word, so that a path or a URL can still be copied.
func Wrap(s string, column int) string {
	const leastRoom = 24
	var out strings.Builder
	indent := min(column, Width-leastRoom)
	at := column
	for i, word := range strings.Split(s, " ") {
		size := utf8.RuneCountInString(word)
		if i > 0 && at+1+size > Width {
			out.WriteString("\n" + strings.Repeat(" ", indent))
			at = indent
		} else if i > 0 {
			out.WriteString(" ")
			at++
		}
		out.WriteString(word)
		at += size
	}
	return out.String()
}
