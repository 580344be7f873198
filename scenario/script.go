package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// ParseScript reads a script: one element a line.
//
//	# a comment
//	expect 9000 6281
//	log info read EF.GDO
//	00 B0 82 00 00
//
// As in pcsc-tools' scriptor, a backslash continues a command on the next line
// and "exit" ends the script. "reset" is allowed before the first command and after
// the last, where the session's start and end do it. Errors begin with name and the line.
func ParseScript(name string, script []byte) (Scenario7816, error) {
	parsed, err := ParseScriptWithResets(name, script)
	return parsed.Elements, err
}

// Script is a script with its resets, which a scenario cannot hold.
type Script struct {
	Elements Scenario7816
	// ResetsFirst and ResetsLast say that it expects a session to start, or to end, with it.
	ResetsFirst, ResetsLast bool
}

// ParseScriptWithResets is [ParseScript] for those who run several scripts in one session.
func ParseScriptWithResets(name string, script []byte) (Script, error) {
	var p scriptParser
	for line := range strings.Lines(text.Decode(script)) {
		p.line++
		if len(p.unfinished) == 0 {
			p.firstLine = p.line
		}
		if err := p.parseLine(strings.TrimSpace(line)); err != nil {
			return Script{}, fmt.Errorf("%s:%d: %s", name, p.line, MessageOf(err))
		}
		if p.lastReset > 0 && p.lastCommand > p.lastReset {
			return Script{}, fmt.Errorf("%s:%d: %w", name, p.lastReset, errResetBetweenCommands)
		}
		if p.exited {
			break
		}
	}
	if len(p.unfinished) > 0 {
		return Script{}, fmt.Errorf("%s:%d: the command ends in a backslash and is never finished", name, p.firstLine)
	}
	return Script{Elements: p.list, ResetsFirst: p.resetsFirst, ResetsLast: p.lastReset > 0}, nil
}

var errResetBetweenCommands = errors.New("a scenario cannot reset the card; put what follows in a session of its own")

type scriptParser struct {
	list            Scenario7816
	commands        int
	unfinished      Command // what lines that ended in a backslash have given so far
	line, firstLine int
	exited          bool

	resetsFirst bool
	// lastCommand and lastReset are lines. A reset before the first command does not count here.
	lastCommand, lastReset int
}

func (p *scriptParser) parseLine(line string) error {
	code, _, _ := strings.Cut(line, "#")
	code = strings.TrimSpace(text.WithoutInvisibles(code))
	if code == "" {
		return nil
	}
	keyword, rest := cutWord(code)
	keyword = strings.ToLower(keyword)
	if len(p.unfinished) > 0 {
		return p.parseCommand(code)
	}
	switch {
	case keyword == "expect":
		return p.parseExpect(rest)
	case keyword == "log":
		// A message may hold a '#', so it is taken from the whole line.
		_, rest = cutWord(strings.TrimLeftFunc(line, isBlank))
		return p.parseLog(rest)
	case keyword == "exit" && rest == "":
		p.exited = true
		return nil
	case keyword == "reset" && rest == "":
		if p.commands == 0 {
			p.resetsFirst = true
		} else {
			p.lastReset = p.line
		}
		return nil
	}
	if err := p.parseCommand(code); err != nil {
		if unicode.IsLetter([]rune(keyword)[0]) && !strings.ContainsAny(keyword, "0123456789") {
			return fmt.Errorf("%s; a line holds hex, \"expect\" or \"log\"", MessageOf(err))
		}
		return err
	}
	return nil
}

func (p *scriptParser) parseCommand(code string) error {
	digits, continued := strings.CutSuffix(code, `\`)
	part, err := text.Hex(digits)
	if err != nil {
		return err
	}
	p.unfinished = append(p.unfinished, part...)
	if continued {
		return nil
	}
	command := p.unfinished
	p.unfinished = nil
	if err := command.Validate(); err != nil {
		return err
	}
	p.commands++
	p.lastCommand = p.line
	p.list = append(p.list, command)
	return checkCommandCount(p.commands)
}

func (p *scriptParser) parseExpect(words string) error {
	raw, err := text.Hex(strings.ReplaceAll(words, ",", " "))
	if err != nil {
		return fmt.Errorf("expect: %w", err)
	}
	if len(raw) == 0 || len(raw)%2 != 0 {
		return errors.New("expect takes status words of four hex digits, as in: expect 9000 6281")
	}
	var expect Expect
	for word := range slices.Chunk(raw, 2) {
		expect = append(expect, apdu.Response(word).Status())
	}
	p.list = append(p.list, expect)
	return nil
}

func (p *scriptParser) parseLog(rest string) error {
	name, message := cutWord(rest)
	level, err := strconv.ParseInt(name, 10, 32)
	if err != nil {
		index := slices.Index(levelNames, strings.ToLower(name))
		if index < 0 {
			return fmt.Errorf("log takes a level first: %s or a number", strings.Join(levelNames, ", "))
		}
		level = int64(index) * 10
	}
	if !utf8.ValidString(message) {
		return errors.New("the log message is not UTF-8; save the script as UTF-8")
	}
	p.list = append(p.list, Log{Level: Level(level), Message: message})
	return nil
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || text.IsInvisible(r) }

func cutWord(s string) (word, rest string) {
	end := strings.IndexFunc(s, unicode.IsSpace)
	if end < 0 {
		return s, ""
	}
	return s[:end], strings.TrimSpace(s[end:])
}

// String implements [Element].
func (e Expect) String() string { return "expect " + e.Join(" ") }

// String implements [Element]. The result may hold a PIN: keep it out of logs.
func (c Command) String() string { return fmt.Sprintf("% X", []byte(c)) }

// String implements [Element]. Control characters in the message are escaped.
func (l Log) String() string { return fmt.Sprintf("log %v %s", l.Level, text.Printable(l.Message)) }
