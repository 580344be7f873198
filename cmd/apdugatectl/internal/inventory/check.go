package inventory

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"apdugate/agent/api"
)

// check refuses whatever could mean something else in a broker's files, and references that lead nowhere.
func (f *file) check() error {
	if f.Subject != "" && !strings.Contains(f.Subject, nameMark) {
		return fmt.Errorf("subject is for all members, so it needs %s, as in %q", nameMark, developmentSubject)
	}
	members, err := f.checkMembers()
	if err != nil {
		return err
	}
	if err := f.checkReach(); err != nil {
		return err
	}
	for _, entry := range f.Revoked {
		if err := api.CheckName(entry.Name); err != nil {
			return fmt.Errorf("[[revoked]]: %w", err)
		}
		// A revoked name need not be listed, but a slip here would leave a thief his rights.
		if listed, found := members[strings.ToLower(entry.Name)]; found && listed.Name != entry.Name {
			return fmt.Errorf("[[revoked]]: %q is listed as %q; write it the same way", entry.Name, listed.Name)
		}
	}
	return nil
}

type listing struct {
	Member
	role string
	// number counts the blocks of one role, from 1.
	number int
}

func (l listing) String() string { return fmt.Sprintf("[[%s]] number %d", l.role, l.number) }

// checkMembers returns them by their names in lower case.
func (f *file) checkMembers() (map[string]listing, error) {
	var all []listing
	for i, entry := range f.Gateways {
		all = append(all, listing{f.member(entry.Name, entry.Subject), "gateway", i + 1})
	}
	for i, entry := range f.Clients {
		all = append(all, listing{f.member(entry.Name, entry.Subject), "client", i + 1})
	}
	for i, entry := range f.Operators {
		all = append(all, listing{f.member(entry.Name, entry.Subject), "operator", i + 1})
	}
	byName := map[string]listing{}
	bySubject := map[string]listing{}
	for _, l := range all {
		if err := l.check(); err != nil {
			return nil, fmt.Errorf("%v: %w", l, err)
		}
		folded := strings.ToLower(l.Name)
		if other, taken := byName[folded]; taken {
			return nil, fmt.Errorf("%v: the name %q is taken by %v, %q; each needs its own",
				l, l.Name, other, other.Name)
		}
		if other, taken := bySubject[l.Subject]; taken {
			return nil, fmt.Errorf("%s and %s have the same subject", other.Name, l.Name)
		}
		byName[folded] = l
		bySubject[l.Subject] = l
	}
	return byName, nil
}

func (m Member) check() error {
	if m.Name == "" {
		return errors.New("it has no name")
	}
	if err := api.CheckName(m.Name); err != nil {
		return err
	}
	if strings.ContainsFunc(m.Subject, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Errorf("the subject %.200q has a character that cannot be printed", m.Subject)
	}
	return nil
}

func (f *file) checkReach() error {
	gateways := map[string]bool{everyGateway: true}
	groups := map[string]bool{}
	for _, gateway := range f.Gateways {
		gateways[gateway.Name] = true
		for _, group := range gateway.Groups {
			if err := api.CheckName(group); err != nil {
				return fmt.Errorf("the groups of %s: %w", gateway.Name, err)
			}
			groups[group] = true
		}
	}
	for _, client := range f.Clients {
		for _, name := range client.Gateways {
			if !gateways[name] && groups[name] {
				return fmt.Errorf("the client %s: %q is a group, so it belongs under groups", client.Name, name)
			}
			if !gateways[name] {
				return fmt.Errorf("the client %s: no [[gateway]] is named %.70q", client.Name, name)
			}
		}
		for _, group := range client.Groups {
			if !groups[group] {
				return fmt.Errorf("the client %s: no gateway is in the group %.70q", client.Name, group)
			}
		}
	}
	return nil
}
