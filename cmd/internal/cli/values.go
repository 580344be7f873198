package cli

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"apdugate/scenario/text"
)

// readTypedValues has every duration, time, number and choice of a grammar read as people type and paste them.
func readTypedValues(parser *kong.Kong) error {
	return kong.Visit(parser.Model, func(node kong.Visitable, next kong.Next) error {
		if value, ok := node.(*kong.Value); ok {
			if set := setterFor(value); set != nil {
				value.Mapper = set
			}
		}
		return next(nil)
	})
}

// setter is a [kong.Mapper] for a value of one word.
type setter func(written string, target reflect.Value) error

var negativeNumber = regexp.MustCompile(`^-[\d.]`)

func (set setter) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	if negativeNumber.MatchString(ctx.Scan.Peek().String()) { // kong would take it for a flag
		return set(ctx.Scan.Pop().String(), target)
	}
	token := ctx.Scan.Pop()
	if !token.IsValue() {
		return errors.New("its value is missing")
	}
	return set(token.String(), target)
}

func setterFor(value *kong.Value) setter {
	kind := value.Target.Type()
	switch {
	case value.IsCounter() || value.Tag.Type != "":
		return nil
	case reflect.PointerTo(kind).Implements(reflect.TypeFor[kong.MapperValue]()):
		return nil
	case kind == reflect.TypeFor[time.Duration]():
		return setDuration
	case kind == timeType || kind.Kind() == reflect.Struct && kind.NumField() == 1 && kind.Field(0).Type == timeType:
		return setTime
	case reflect.PointerTo(kind).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		if kind.Kind() == reflect.String || kind.Kind() == reflect.Slice { // it may be a name or a path
			return nil
		}
		return setFromText
	case value.Target.CanInt() || value.Target.CanUint():
		return setWhole
	case kind.Kind() == reflect.String && value.Enum != "":
		return choiceSetter(value.EnumSlice())
	}
	return nil
}

var timeType = reflect.TypeFor[time.Time]()

func setDuration(written string, target reflect.Value) error {
	duration, err := text.ParseDuration(written)
	if duration < 0 {
		return fmt.Errorf("%.64q is negative", written)
	}
	target.SetInt(int64(duration))
	return err
}

func setTime(written string, target reflect.Value) error {
	moment, err := text.ParseTime(written)
	if target.Type() != timeType {
		target = target.Field(0)
	}
	target.Set(reflect.ValueOf(moment))
	return err
}

func setWhole(written string, target reflect.Value) error {
	number, err := text.ParseWhole(written)
	switch {
	case err != nil:
		return err
	case target.CanInt() && number.IsInt64() && !target.OverflowInt(number.Int64()):
		target.SetInt(number.Int64())
	case target.CanUint() && number.IsUint64() && !target.OverflowUint(number.Uint64()):
		target.SetUint(number.Uint64())
	case number.Sign() < 0:
		return fmt.Errorf("%.64q is negative", written)
	default:
		return fmt.Errorf("%.64q is too large", written)
	}
	return nil
}

func setFromText(written string, target reflect.Value) error {
	unmarshaler, _ := reflect.TypeAssert[encoding.TextUnmarshaler](target.Addr()) // setterFor has checked
	return unmarshaler.UnmarshalText([]byte(text.Plain(written)))
}

// choiceSetter leaves it to kong to refuse what is none of the choices.
func choiceSetter(choices []string) setter {
	return func(written string, target reflect.Value) error {
		target.SetString(written)
		for _, choice := range choices {
			if strings.EqualFold(choice, text.Plain(written)) {
				target.SetString(choice)
			}
		}
		return nil
	}
}
