package session

// valuesIn returns the values with a tag, directly inside the BER-TLV template
// that data starts with. The template may be cut short, which DER readers refuse.
func valuesIn(data []byte, template, tag byte) (values [][]byte) {
	found, length, rest := cutHeader(data)
	if found != template {
		return nil
	}
	rest = rest[:min(length, len(rest))]
	for len(rest) > 0 {
		found, length, rest = cutHeader(rest)
		if length > len(rest) {
			break
		}
		if found == tag {
			values = append(values, rest[:length])
		}
		rest = rest[length:]
	}
	return values
}

// cutHeader returns the first byte of a tag, the length, and what follows them.
// All are zero if the header is not whole.
func cutHeader(data []byte) (tag byte, length int, rest []byte) {
	const longTag, longForm, maxLengthBytes = 0x1F, 0x80, 2
	if len(data) == 0 {
		return 0, 0, nil
	}
	tag, rest = data[0], data[1:]
	for more := tag&longTag == longTag; more && len(rest) > 0; rest = rest[1:] {
		more = rest[0]&longForm != 0
	}
	if len(rest) == 0 {
		return 0, 0, nil
	}
	first, rest := int(rest[0]), rest[1:]
	if first < longForm {
		return tag, first, rest
	}
	size := first - longForm
	if size > maxLengthBytes || size > len(rest) {
		return 0, 0, nil
	}
	for _, b := range rest[:size] {
		length = length<<8 | int(b)
	}
	return tag, length, rest[size:]
}
