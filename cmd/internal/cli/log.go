package cli

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/journal"

	"apdugate/scenario/text"
)

// Logger returns the log of a program that keeps running: the journal under systemd, and else standard error.
func Logger() *slog.Logger {
	underSystemd, _ := journal.StderrIsJournalStream()
	if underSystemd && journal.Enabled() {
		return slog.New(journalHandler{})
	}
	return slog.New(slog.NewTextHandler(os.Stderr, nil))
}

// journalHandler puts each attribute into the message, for people, and into a
// field APDUGATE_KEY, for journalctl's filters. It knows no groups.
type journalHandler struct{ attrs []slog.Attr }

func (journalHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{slices.Concat(h.attrs, attrs)}
}

func (h journalHandler) WithGroup(string) slog.Handler { return h }

func (h journalHandler) Handle(_ context.Context, record slog.Record) error {
	message := record.Message
	fields := map[string]string{"SYSLOG_IDENTIFIER": "apdugate"}
	record.AddAttrs(h.attrs...)
	record.Attrs(func(a slog.Attr) bool {
		value := a.Value.String()
		printable := text.Printable(value)
		fields["APDUGATE_"+strings.ToUpper(a.Key)] = printable
		if printable != value || value == "" || strings.ContainsAny(value, ` "=`) {
			value = strconv.Quote(value)
		}
		message += " " + a.Key + "=" + value
		return true
	})
	priority := journal.PriInfo
	if record.Level >= slog.LevelError {
		priority = journal.PriErr
	} else if record.Level >= slog.LevelWarn {
		priority = journal.PriWarning
	}
	return journal.Send(message, priority, fields)
}
