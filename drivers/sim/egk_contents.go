package sim

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"slices"

	"apdugate/scenario/devpki"
)

const (
	open      = byContact | byRadio | byRadioWithPACE
	needsPACE = byContact | byRadioWithPACE
	needsPIN  = privilege(0)
)

// NewEGK returns a card with the layout and read rules of a real one, and
// made-up contents that belong to nobody.
func NewEGK() (*EGK, error) {
	holder, err := devpki.SelfSigned(devpki.Client("simulated eGK"))
	if err != nil {
		return nil, err
	}
	const (
		rootAID  = "\xD2\x76\x00\x01\x44\x80\x00"
		hcaAID   = "\xD2\x76\x00\x00\x01\x02"
		esignAID = "\xA0\x00\x00\x01\x67ESIGN"
	)
	directory := &file{kind: recordFile, fid: []byte{0x2F, 0x00}, sfi: 0x1E, readable: needsPACE}
	for _, aid := range []string{rootAID, hcaAID, esignAID} {
		directory.records = append(directory.records, tlv(0x61, tlv(0x4F, []byte(aid))))
	}
	root := folder(rootAID).add(
		transparent(0x2F01, 0x1D, open, slices.Concat( // EF.ATR: buffer sizes and the maker
			tlv(0xE0, []byte("\x02\x02\x08\x09\x02\x03\x00\x80\x02\x02\x02\x08\x09\x02\x02\x08\x09")),
			tlv(0xD2, []byte("apdugate sim\x00\x01\x00\x00")))),
		transparent(0x011C, 0x1C, open, // EF.CardAccess: PACE with ECDH, AES-128 and brainpoolP256r1
			[]byte("\x31\x14\x30\x12\x06\x0A\x04\x00\x7F\x00\x07\x02\x02\x04\x02\x02\x02\x01\x02\x02\x01\x0D")),
		transparent(0x2F11, 0x11, open, tlv(0xEF, slices.Concat( // EF.Version2
			tlv(0xC0, []byte{2, 0, 0}), tlv(0xC1, []byte{4, 5, 2}), tlv(0xC2, []byte("apdugate eGK \x04\x05\x02")),
			tlv(0xC4, []byte{1, 0, 0}), tlv(0xC5, []byte{2, 0, 0}), tlv(0xC7, []byte{1, 0, 0})))),
		transparent(0x2F02, 0x02, needsPACE, tlv(0x5A, []byte("\x80\x27\x60\x00\x00\x00\x00\x00\x00\x01"))), // EF.GDO
		transparent(0x2F07, 0x07, needsPACE, blankCVCertificate(220)),
		transparent(0x2F06, 0x06, needsPACE, blankCVCertificate(222)),
		directory,
		insuranceFolder(hcaAID),
		folder(esignAID).add(transparent(0xC504, 0x04, needsPACE, holder.Cert.Raw)), // EF.C.CH.AUT.E256
	)
	root.fid = []byte{0x3F, 0x00}
	return &EGK{atr: []byte("\x3B\x90\x96\x81\xB1\xFE\x45\x1F\x03\x91"), root: root, folder: root}, nil
}

// insuranceFolder is DF.HCA. Its files hold gzipped XML behind a length or a table of offsets.
func insuranceFolder(aid string) *file {
	personal := gzipped(`<UC_PersoenlicheVersichertendatenXML><Versicherter>` +
		`<Versicherten_ID>X000000000</Versicherten_ID></Versicherter></UC_PersoenlicheVersichertendatenXML>`)
	general := gzipped(`<UC_AllgemeineVersicherungsdatenXML><Kostentraeger><Name>apdugate simulation</Name>` +
		`</Kostentraeger></UC_AllgemeineVersicherungsdatenXML>`)
	protected := gzipped(`<UC_GeschuetzteVersichertendatenXML/>`)
	const statusVD = "020260101000000\x00\x50\x02\x00\x00\x00\x30\x00\x00\x04"
	return folder(aid).add(
		transparent(0xD001, 0x01, needsPACE, append(words(len(personal)), personal...)),            // EF.PD
		transparent(0xD002, 0x02, needsPACE, append(words(8, 8+len(general)-1, 0, 0), general...)), // EF.VD
		transparent(0xD003, 0x03, needsPIN, append(words(len(protected)), protected...)),           // EF.GVD
		transparent(0xD00C, 0x0C, needsPACE, []byte(statusVD)),                                     // EF.StatusVD
	)
}

func folder(aid string) *file { return &file{kind: folderFile, aid: []byte(aid), readable: needsPACE} }

func transparent(fid int, sfi byte, readable privilege, body []byte) *file {
	return &file{kind: transparentFile, fid: words(fid), sfi: sfi, readable: readable, body: body}
}

// blankCVCertificate has the tag and size of a card-verifiable certificate, and zeros inside.
func blankCVCertificate(size int) []byte {
	return append([]byte{0x7F, 0x21, 0x81, byte(size - 4)}, make([]byte, size-4)...)
}

func words(values ...int) []byte {
	var encoded []byte
	for _, value := range values {
		encoded = binary.BigEndian.AppendUint16(encoded, uint16(value))
	}
	return encoded
}

func gzipped(xml string) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(xml)) // writes to a bytes.Buffer do not fail
	_ = w.Close()
	return packed.Bytes()
}
