package scenario_test

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"pgregory.net/rapid"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may still override it
	os.Exit(m.Run())
}

func unhex(s string) []byte {
	raw, err := text.Hex(s)
	if err != nil {
		panic(err)
	}
	return raw
}

// The three examples of gematik's format description.
var (
	exampleID = unhex("0102030405060708090a0b0c0d0e0f")
	example1  = unhex(`3075 020100 040f0102030405060708090a0b0c0d0e0f 02012a 020203e8 3058 020100 3053
		3009 0203009000 02026281 310e 020114 0c0953656c656374204d46 040400a4040c
		3110 02010a 0c0b726561642045462e47444f 040500b0820000 3110 02010a 0c0b726561642045462e415452 040500b09d0000`)
	example2       = unhex("3021 020100 040f0102030405060708090a0b0c0d0e0f 020154 020100 3005 020100 3000")
	exampleResults = unhex("3008 04029000 04026a82")

	example1List = scenario.Scenario7816{
		scenario.Expect{0x9000, 0x6281},
		scenario.Log{Level: scenario.LevelInfo, Message: "Select MF"}, scenario.Command(unhex("00a4040c")),
		scenario.Log{Level: scenario.LevelDebug, Message: "read EF.GDO"}, scenario.Command(unhex("00b0820000")),
		scenario.Log{Level: scenario.LevelDebug, Message: "read EF.ATR"}, scenario.Command(unhex("00b09d0000")),
	}
)

func TestSpecificationExamples(t *testing.T) {
	for _, c := range []struct {
		der  []byte
		want scenario.Scenario
	}{
		{example1, scenario.Scenario{SessionID: exampleID, Counter: 42, TimeSpan: time.Second, Elements: example1List}},
		{example2, scenario.Scenario{SessionID: exampleID, Counter: 84}},
	} {
		var got scenario.Scenario
		if err := got.UnmarshalBinary(c.der); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("decoded %+v, %v", got, err)
		}
		if der, err := c.want.MarshalBinary(); err != nil || !bytes.Equal(der, c.der) {
			t.Errorf("encoded %x, %v", der, err)
		}
	}
	want := scenario.ResultList{{0x90, 0x00}, {0x6A, 0x82}}
	var got scenario.ResultList
	if err := got.UnmarshalBinary(exampleResults); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %x, %v", got, err)
	}
	if der, err := want.MarshalBinary(); err != nil || !bytes.Equal(der, exampleResults) {
		t.Errorf("encoded %x, %v", der, err)
	}
}

func sequence(parts ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(parts...)) })
	return b.BytesOrPanic()
}

func withList(header string, list []byte) []byte {
	return sequence(unhex(header), sequence(unhex("020100"), sequence(list)))
}

func TestDecoderRefuses(t *testing.T) {
	const header = "020100 0400 020101 020100"
	tooMany := bytes.Repeat(unhex("040400a4040c"), scenario.MaxCommands+1)
	for name, c := range map[string]struct {
		der  []byte
		want scenario.Code
	}{
		"nothing":              {nil, 4286},
		"truncated":            {example1[:50], 4286},
		"trailing byte":        {append(slices.Clone(example2), 0), 4286},
		"long-form length":     {slices.Concat(unhex("308121"), example2[2:]), 4286},
		"indefinite length":    {slices.Concat(unhex("3080"), example2[2:], unhex("0000")), 4286},
		"sixth member":         {sequence(example2[2:], unhex("0500")), 4286},
		"version 1":            {withList("020101 0400 020101 020100", nil), 4286},
		"inner version 1":      {sequence(unhex(header), unhex("3005 020101 3000")), 4286},
		"padded integer":       {withList("020100 0400 02020001 020100", nil), 4286},
		"negative counter":     {withList("020100 0400 0201ff 020100", nil), 4286},
		"counter 32768":        {withList("020100 0400 0203008000 020100", nil), 4286},
		"time span 32768":      {withList("020100 0400 020101 0203008000", nil), 4286},
		"session id of 65":     {withList("020100 0441"+string(bytes.Repeat([]byte("00"), 65))+"020101 020100", nil), 4286},
		"no status words":      {withList(header, unhex("3000")), 4286},
		"negative status word": {withList(header, unhex("3004 02029000")), 4286},
		"status word too big":  {withList(header, unhex("3005 0203019000")), 4286},
		"three-byte command":   {withList(header, unhex("040300a404")), 4286},
		"unsorted SET":         {withList(header, unhex("3106 0c0141 020114")), 4286},
		"log not UTF-8":        {withList(header, unhex("3106 020114 0c01ff")), 4286},
		"unknown element":      {withList(header, unhex("0500")), 4285},
		"high tag number":      {withList(header, unhex("7f2100")), 4285},
		"unknown outranks bad": {withList("020100 0400 0201ff 020100", unhex("040100 0101ff")), 4285},
		"too many commands":    {withList(header, append(unhex("0500"), tooMany...)), 4000},
	} {
		var s scenario.Scenario
		if err := s.UnmarshalBinary(c.der); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	for _, der := range []string{"3003 040190", "3003 020190", "3004 04029000 00"} {
		if err := new(scenario.ResultList).UnmarshalBinary(unhex(der)); err == nil {
			t.Errorf("accepted the ResultList %s", der)
		}
	}
}

func TestExpectedStatusWordsComeFirst(t *testing.T) {
	der, err := scenario.Scenario7816{scenario.Command(unhex("00a4040c"))}.MarshalBinary()
	if want := unhex("3012 020100 300d 3005 0203009000 040400a4040c"); err != nil || !bytes.Equal(der, want) {
		t.Errorf("encoded %x, %v", der, err)
	}
	var list scenario.Scenario7816
	if err := list.UnmarshalBinary(unhex("300b 020100 3006 040400a4040c")); err != nil {
		t.Fatal(err)
	}
	if steps := list.Steps(); len(steps) != 1 || !slices.Equal(steps[0].Expect, scenario.Expect{apdu.OK}) {
		t.Errorf("a list without status words runs as %v", steps)
	}
}

func TestEncoderRefuses(t *testing.T) {
	for name, s := range map[string]scenario.Scenario{
		"part of a millisecond": {TimeSpan: time.Microsecond},
		"nil element":           {Elements: scenario.Scenario7816{nil}},
		"huge command":          {Elements: scenario.Scenario7816{make(scenario.Command, scenario.MaxCommandSize+1)}},
	} {
		if _, err := s.MarshalBinary(); !errors.Is(err, scenario.CodeInvalidContent) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestRoundTrips(t *testing.T) {
	expect := rapid.Custom(func(t *rapid.T) scenario.Element {
		return scenario.Expect(rapid.SliceOfN(rapid.Make[apdu.Status](), 1, 4).Draw(t, "words"))
	})
	element := rapid.OneOf(expect, rapid.Custom(func(t *rapid.T) scenario.Element {
		return scenario.Command(rapid.SliceOfN(rapid.Byte(), 4, 300).Draw(t, "command"))
	}), rapid.Custom(func(t *rapid.T) scenario.Element {
		return scenario.Log{Level: scenario.Level(rapid.Int32().Draw(t, "level")), Message: rapid.StringMatching(`([a-zü#]+ )*x`).Draw(t, "message")}
	}))
	rapid.Check(t, func(t *rapid.T) {
		want := scenario.Scenario{
			SessionID: rapid.SliceOfN(rapid.Byte(), 1, scenario.MaxSessionIDSize).Draw(t, "id"),
			Counter:   rapid.IntRange(0, scenario.MaxCounter).Draw(t, "counter"),
			TimeSpan:  time.Duration(rapid.IntRange(0, 32767).Draw(t, "span")) * time.Millisecond,
			Elements:  append(scenario.Scenario7816{expect.Draw(t, "first")}, rapid.SliceOf(element).Draw(t, "rest")...),
		}
		der, err := want.MarshalBinary()
		var got scenario.Scenario
		if err = errors.Join(err, got.UnmarshalBinary(der)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("through DER: %+v, %v", got, err)
		}
		var script []byte
		for _, element := range want.Elements {
			script = append(script, element.String()+"\n"...)
		}
		if list, err := scenario.ParseScript("s", script); err != nil || !reflect.DeepEqual(list, want.Elements) {
			t.Fatalf("through a script: %+v, %v", list, err)
		}
	})
}

// DER has one encoding for each value, so whatever decodes must encode to itself.
func FuzzDecode(f *testing.F) {
	f.Add(example1)
	f.Add(example2)
	f.Add(exampleResults)
	f.Fuzz(func(t *testing.T, der []byte) {
		var results scenario.ResultList
		if results.UnmarshalBinary(der) == nil {
			if again, err := results.MarshalBinary(); err != nil || !bytes.Equal(again, der) {
				t.Fatalf("ResultList came back as %x, %v", again, err)
			}
		}
		var s scenario.Scenario
		if s.UnmarshalBinary(der) != nil {
			return
		}
		if len(s.Elements) > 0 {
			if _, ok := s.Elements[0].(scenario.Expect); !ok {
				return // the encoder adds 9000
			}
		}
		if again, err := s.MarshalBinary(); err != nil || !bytes.Equal(again, der) {
			t.Fatalf("Scenario came back as %x, %v", again, err)
		}
	})
}
