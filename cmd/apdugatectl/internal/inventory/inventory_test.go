package inventory_test

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/inventory"
)

const fixture = "testdata/inventory-1.toml"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func asWindowsSavesIt(data []byte) []byte {
	encoder := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	return []byte(must(encoder.String(strings.ReplaceAll(string(data), "\n", "\r\n"))))
}

func TestVersion1Opens(t *testing.T) {
	inv := must(inventory.Load(fixture))
	got := fmt.Sprintln(inv.Gateways, inv.Clients, inv.Operators)
	want := "[{{gw-01 CN=gw-01,O=Example,C=DE} [popp practice]} {{gw-02 CN=gw-02,O=Example,C=DE} [popp practice]}" +
		` {{gw-03 CN=gw-03,O=Müller\, Söhne} [pharmacy popp]}]` +
		" [{{pharmacy CN=pharmacy,O=Example,C=DE} [gw-03] false} {{popp CN=popp,O=Example,C=DE} [gw-01 gw-02 gw-03] true}" +
		" {{practice CN=practice,O=Example,C=DE} [gw-01 gw-02] false}] [{operator CN=operator,O=Example,C=DE}]\n"
	if got != want {
		t.Errorf("got %s", got)
	}
	resaved := must(inventory.Parse("resaved", asWindowsSavesIt(must(os.ReadFile(fixture)))))
	if !reflect.DeepEqual(resaved, inv) {
		t.Errorf("from UTF-16 it is %v", resaved)
	}
}

func TestGroupsAndStrangers(t *testing.T) {
	inv := must(inventory.Load(fixture))
	for groups, want := range map[string]string{
		"early north": "[gw-01 gw-02] <nil>",
		"attic":       "[] <nil>",
		"North":       `[] the inventory has no group "North"; it has: attic, early, north`,
	} {
		if got := fmt.Sprint(inv.InGroups(strings.Fields(groups))); got != want {
			t.Errorf("%s: got %s", groups, got)
		}
	}
	for device, want := range map[api.Device]string{
		"gw-01": "<nil>", "gw-04": "as revoked", "popp": "as a client", "GW-01": `no gateway "GW-01"`,
	} {
		if got := fmt.Sprint(inv.CheckGateway(device)); !strings.Contains(got, want) {
			t.Errorf("%s: got %s", device, got)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const start = "version = 1\n"
	const gateway = start + "[[gateway]]\nname = 'a'\ngroups = ['g']\n"
	for source, want := range map[string]string{
		"":                                  "begins with the line: version = 1",
		"version = '1'":                     "version must be a whole number",
		"version = 2\nsites = []":           "has version 2",
		start + "[[gatway]]\nname = 'a'":    `f:2: unknown key "gatway"; the nearest known key is "gateway"`,
		start + "[[gateway]]\ngroup = 'g'":  `the nearest known key is "gateway.groups"`,
		start + "[[gateway]]\ngroups = 'g'": "f:3: gateway.groups must be a list",
		start + "subject = 'O=Example'":     "it needs {name}",

		gateway + "[[gateway]]":                       "[[gateway]] number 2: it has no name",
		gateway + "[[gateway]]\nname = 'a'":           `"a" is taken by [[gateway]] number 1`,
		gateway + "[[client]]\nname = 'a'":            `[[client]] number 1: the name "a" is taken`,
		gateway + "[[operator]]\nname = 'A'":          `the name "A" is taken`,
		gateway + "[[client]]\nname = '+'":            "is not a name",
		gateway + "[[client]]\nname = 'a/event'":      "is not a name",
		gateway + "[[client]]\nname = '%u'":           "is not a name",
		gateway + "[[client]]\nname = \"c\\n\"":       "is not a name",
		gateway + "[[revoked]]\nname = 'a '":          "is not a name",
		gateway + "[[revoked]]\nname = 'A'":           `"A" is listed as "a"`,
		gateway + "subject = \"CN=a\\n}\"":            "cannot be printed",
		start + "gateway = [{name='a',groups=['#']}]": "the groups of a",

		gateway + "[[client]]\nname = 'c'\ngateways = ['b']":                      `no [[gateway]] is named "b"`,
		gateway + "[[client]]\nname = 'c'\ngateways = ['g']":                      "belongs under groups",
		gateway + "[[client]]\nname = 'c'\ngroups = ['h']":                        `no gateway is in the group "h"`,
		gateway + "[[client]]\nname = 'c'\nsubject='CN=a,O=apdugate development'": "a and c have the same subject",
	} {
		if _, err := inventory.Parse("f", []byte(source)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

func TestRevokeOnlyAddsToTheFile(t *testing.T) {
	original := must(os.ReadFile(fixture))
	day := time.Date(2027, 1, 2, 0, 0, 0, 0, time.UTC)
	for _, saved := range [][]byte{original, original[:len(original)-1], asWindowsSavesIt(original)} {
		data, inv, err := inventory.Revoke("f", saved, []string{"gw-04", "popp"}, day)
		if err != nil || string(data) != string(original)+"\n[[revoked]] # on 2027-01-02\nname = \"popp\"\n" {
			t.Fatalf("got %v and:\n%s", err, data)
		}
		if got := fmt.Sprint(len(inv.Clients), inv.Gateways[0].Clients); got != "2 [practice]" {
			t.Errorf("got %s", got)
		}
	}
}

func TestRevokeAddsToAnArray(t *testing.T) {
	for _, line := range []string{"revoked = []", `"revoked"=[{name = "c"}] # c`, "revoked = [\n  {name = 'c'},\n]"} {
		file := "version = 1\n" + line + "\n[[gateway]]\nname = 'a'\n[[gateway]]\nname = 'b'"
		data, inv, err := inventory.Revoke("f", []byte(file), []string{"a", "b"}, time.Time{})
		if err != nil || len(inv.Gateways) > 0 || inv.Lists("c") == (line == "revoked = []") {
			t.Errorf("%s: got %v and:\n%s", line, err, data)
		}
	}
}

func TestSubjectLosesWhatNATSLeavesOut(t *testing.T) {
	for written, want := range map[string]string{
		`emailAddress=a@b.de,CN={name},O=Acme,C=DE`:                 `CN=a,O=Acme,C=DE`,
		`CN={name},title=Dr,O=M\C3\BCller\, Inc.,street=Way 1,C=DE`: `CN=a,O=Müller\, Inc.,STREET=Way 1,C=DE`,
		`C = DE, O = Acme, CN = {name}, emailAddress = a@b.de`:      `CN=a,O=Acme,C=DE`,
		`UID=1,CN={name},OU=y,OU=x,DC=example,DC=org`:               `CN=a,OU=x+OU=y,DC=org,DC=example`,
		// These stay: NATS knows every attribute, or the rest would fit others too.
		`C = DE, CN = {name}`:         `C = DE, CN = a`,
		`UID={name},O=Acme`:           `UID=a,O=Acme`,
		`UID={name},CN=gateway,O=One`: `UID=a,CN=gateway,O=One`,
	} {
		inv, err := inventory.Parse("f", []byte("version = 1\nsubject = '"+written+"'\n[[operator]]\nname = 'a'"))
		if err != nil || inv.Operators[0].Subject != want {
			t.Errorf("%s: got %+v, %v", written, inv, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(must(os.ReadFile(fixture)))
	f.Fuzz(func(t *testing.T, data []byte) {
		inv, err := inventory.Parse("f", data)
		if err != nil {
			return
		}
		for _, client := range inv.Clients {
			for _, device := range client.Gateways {
				if inv.CheckGateway(device) != nil || api.CheckName(string(device)) != nil {
					t.Errorf("%q reaches %q", client.Name, device)
				}
			}
		}
	})
}
