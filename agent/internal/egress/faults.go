package egress

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"

	"apdugate/scenario/text"
)

const passwordSetting = "proxy_password_file (--proxy-password-file)"

// ErrUnsure lies beneath a [Fault] for an HTTP status that the proxy or the server behind it may have sent.
var ErrUnsure = errors.New("the status may be the server's own")

func (p *proxy) checkSetting() string {
	return "check the address and port in " + cmp.Or(p.source, "proxy (--proxy)")
}

func (p *proxy) away(err error) *Fault {
	lookup, isLookup := errors.AsType[*net.DNSError](err)
	why := "it does not answer"
	switch {
	case isLookup && lookup.IsNotFound:
		why = "the name server does not know it"
	case isLookup:
		return &Fault{"no name server answers for " + p.String(), "check the cable, or write its IP address", err}
	case errors.Is(err, syscall.ECONNREFUSED):
		why = "connection refused"
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		why = "there is no route to it"
	}
	return &Fault{fmt.Sprintf("%s cannot be reached: %s", p, why), p.checkSetting() + ", and that the proxy runs", err}
}

func (p *proxy) failedTLS(err error) *Fault {
	fix := "most proxies take http://, also for TLS traffic"
	if _, isUnknown := errors.AsType[x509.UnknownAuthorityError](err); isUnknown {
		fix = "add its CA to the system's, with update-ca-certificates"
	}
	return &Fault{fmt.Sprintf("TLS with %s failed: %.200s", p, text.Printable(err.Error())), fix, err}
}

func (p *proxy) silent(address string, err error) *Fault {
	return &Fault{
		fmt.Sprintf("%s gave no answer in time for %s", p, address),
		"ask the site's IT whether the proxy itself may go there, and " + p.checkSetting(), err,
	}
}

// garbled drops an error that is not the socket's, since it may quote our login from a peer that echoes.
func (p *proxy) garbled(err error) *Fault {
	_, isSocket := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, errLongHeader):
		return &Fault{fmt.Sprintf("%s sent a header of over %d KiB", p, maxHeader>>10), p.checkSetting(), err}
	case isSocket, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		fix := p.checkSetting() + ", and that it admits this machine"
		return &Fault{p.String() + " hung up without an answer", fix, err}
	}
	return &Fault{p.String() + " does not answer in HTTP", p.checkSetting(), errNotHTTP}
}

func statusOf(response *http.Response) string {
	return strings.TrimSpace(fmt.Sprint(response.StatusCode, " ", http.StatusText(response.StatusCode)))
}

// refused explains a status that is the proxy's own.
func (p *proxy) refused(response *http.Response, address string) *Fault {
	status := statusOf(response)
	switch code := response.StatusCode; {
	case code == http.StatusProxyAuthRequired, code == http.StatusUnauthorized: // tinyproxy's for a wrong password
		return p.refusedLogin(response)
	case code == http.StatusForbidden:
		_, port, _ := net.SplitHostPort(address)
		fix := "have the site's IT allow this machine that host and port"
		if port != "443" && response.Request.Method == http.MethodConnect {
			fix += "; many proxies allow CONNECT only to port 443"
		}
		return &Fault{Cause: fmt.Sprintf("%s does not allow %s (%s)", p, address, status), Fix: fix}
	case code >= 500 && code != http.StatusNotImplemented:
		return &Fault{
			Cause: fmt.Sprintf("%s could not reach %s (%s)", p, address, status),
			Fix:   "check that name and port, and that the server runs; a host inside the site may belong in no_proxy",
		}
	}
	return &Fault{
		Cause: fmt.Sprintf("%s answered %s for %s", p, status, address),
		Fix:   "it may be a web server or a login page: " + p.checkSetting(),
	}
}

func (p *proxy) refusedLogin(response *http.Response) *Fault {
	status := statusOf(response)
	offers := strings.ToLower(strings.Join(response.Header.Values("Proxy-Authenticate"), ","))
	for _, method := range []string{"NTLM", "Negotiate", "Digest"} {
		if strings.Contains(offers, strings.ToLower(method)) && !strings.Contains(offers, "basic") {
			return &Fault{
				Cause: fmt.Sprintf("%s wants a login by %s (%s)", p, method, status),
				Fix:   "have the site's IT allow Basic authentication, or admit this machine without a login",
			}
		}
	}
	if p.login == nil {
		return &Fault{
			Cause: fmt.Sprintf("%s wants a user name and password (%s)", p, status),
			Fix:   "set proxy to http://user@" + p.address() + ", and give " + passwordSetting,
		}
	}
	return &Fault{
		Cause: fmt.Sprintf("%s refused the user name or password (%s)", p, status),
		Fix:   "check them in " + cmp.Or(p.source, "proxy and "+passwordSetting),
	}
}
