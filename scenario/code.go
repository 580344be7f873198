package scenario

import (
	"errors"
	"fmt"
)

// Code is the number by which the protocol reports a warning or an error.
// A Code is itself an error, so errors.Is(err, CodeLocked) works.
type Code int

// Codes about the request and the card.
const (
	CodeMalformed      Code = 4000
	CodeInternal       Code = 4001
	CodeNoCard         Code = 4008
	CodeOutOfReach     Code = 4015
	CodeNotAdmitted    Code = 4021
	CodeCardLost       Code = 4044
	CodeLocked         Code = 4093
	CodeCardTimeout    Code = 4094
	CodeUnknownHandle  Code = 4101
	CodeCardType       Code = 4209
	CodeBusy           Code = 9001
	CodeResultTooLarge Code = 9002
	CodePACE           Code = 9003
	// CodeNotSealed refuses what should be sealed and is not, or cannot be unsealed and authenticated.
	CodeNotSealed Code = 9004
)

// Codes about the scenario and its session.
const (
	CodeUnexpectedStatus Code = 4284
	CodeUnknownElement   Code = 4285
	CodeInvalidContent   Code = 4286
	CodeTooLate          Code = 4287
	CodeUnknownSession   Code = 4288
	// CodeJWTWrongCounter is what 4285 means for a JWT scenario.
	CodeJWTWrongCounter Code = 4285
)

// Codes about the signature and the signer.
const (
	CodeKeyUsage             Code = 1016
	CodePolicy               Code = 1018
	CodeOutsideValidity      Code = 1021
	CodeCertificateSignature Code = 1024
	CodeUnknownCA            Code = 1027
	CodeOCSPUnusable         Code = 1029
	CodeOCSPSignature        Code = 1031
	CodeOCSPUnreachable      Code = 1032
	CodeDistrusted           Code = 1036
	CodeOCSPCertHash         Code = 1041
	CodeOCSPUnknown          Code = 1044
	CodeRevoked              Code = 1047
	CodeSignature            Code = 4115
	CodeNoCertificate        Code = 4206
	CodeRole                 Code = 4700
	CodeJWTSignature         Code = 4701
)

// Error returns the code as text.
func (c Code) Error() string { return fmt.Sprintf("code %d", int(c)) }

// Error is a refusal or failure with its code. It unwraps to the code.
type Error struct {
	Code Code
	// Message names the cause for people. Its wording may change.
	Message string
}

// Errorf returns an [*Error] with a formatted message.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return fmt.Sprintf("%s (%d)", e.Message, int(e.Code)) }

func (e *Error) Unwrap() error { return e.Code }

// CodeOf returns the code that err wraps: zero for nil, and [CodeInternal] for
// an error without one.
func CodeOf(err error) Code {
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[Code](err); ok {
		return code
	}
	return CodeInternal
}

// MessageOf returns the text of err without its code, or "" for nil.
func MessageOf(err error) string {
	if err == nil {
		return ""
	}
	if coded, ok := errors.AsType[*Error](err); ok {
		return coded.Message
	}
	return err.Error()
}
