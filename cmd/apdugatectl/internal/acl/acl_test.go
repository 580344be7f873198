package acl_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"apdugate/cmd/apdugatectl/internal/acl"
	"apdugate/cmd/apdugatectl/internal/inventory"
)

func parse(t *testing.T, blocks ...string) *inventory.Inventory {
	t.Helper()
	inv, err := inventory.Parse("inventory", []byte("version = 1\n"+strings.Join(blocks, "\n")))
	if err != nil {
		t.Fatal(err)
	}
	return inv
}

// natsUsers is what NATS itself reads out of the file.
func natsUsers(t *testing.T, inv *inventory.Inventory) []*server.User {
	t.Helper()
	var options server.Options
	if err := options.ProcessConfigString(string(acl.NATS(inv))); err != nil {
		t.Fatal(err)
	}
	return options.Users
}

func TestShippedACLIsThatOfTheShippedInventory(t *testing.T) {
	const folder = "../../../../build/mosquitto/"
	inv, err := inventory.Load(folder + "inventory.toml")
	if err != nil {
		t.Fatal(err)
	}
	if shipped, err := os.ReadFile(folder + "inventory.acl"); err != nil || !bytes.Equal(shipped, acl.Mosquitto(inv)) {
		t.Errorf("write it again with \"apdugatectl fleet acl\" (%v)", err)
	}
}

func TestOrderOfBlocksDoesNotMatter(t *testing.T) {
	blocks := []string{
		"[[gateway]]\nname = 'a'\ngroups = ['g']", "[[gateway]]\nname = 'b'\ngroups = ['g']",
		"[[client]]\nname = 'c'\ngroups = ['g']", "[[client]]\nname = 'd'\ngateways = ['b', 'a', 'b']",
		"[[operator]]\nname = 'e'", "[[operator]]\nname = 'f'",
	}
	first := parse(t, blocks...)
	slices.Reverse(blocks)
	second := parse(t, blocks...)
	if !bytes.Equal(acl.Mosquitto(first), acl.Mosquitto(second)) || !bytes.Equal(acl.NATS(first), acl.NATS(second)) {
		t.Error("the files differ")
	}
}

func TestSubjectStaysTextInNATS(t *testing.T) {
	for _, subject := range []string{`CN=a"}, {user: "b`, `CN=a\`, `CN=a\x22,O=\,`, "$HOME", "CN=a # // ü"} {
		users := natsUsers(t, parse(t, fmt.Sprintf("[[operator]]\nname = 'a'\nsubject = '%s'", subject)))
		if len(users) != 1 || users[0].Username != subject {
			t.Errorf("%s became %+v", subject, users[0])
		}
	}
}

// To NATS, a list that is empty is no limit.
func TestNothingAllowedIsNoEmptyListInNATS(t *testing.T) {
	for _, blocks := range []string{"", "[[client]]\nname = 'idle'"} {
		users := natsUsers(t, parse(t, blocks))
		if len(users) != 1 || !slices.Equal(users[0].Permissions.Publish.Deny, []string{">"}) {
			t.Errorf("%q: got %+v", blocks, users)
		}
	}
}
