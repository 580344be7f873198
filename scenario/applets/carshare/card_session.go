package carshare

import (
	"context"

	"apdugate/scenario/apdu"
)

// serve answers a terminal that has proved itself, and whose role has this instruction.
func (c *Card) serve(ctx context.Context, command apdu.Command) ([]byte, apdu.Status) {
	if command.INS == insRenew {
		return nil, c.renew(ctx, command)
	}
	s := c.session
	ins := command.INS
	number := s.next
	says, ok := s.key.open(fromTerminal, ins, number, command.Data)
	s.next++
	if !ok && (ins != insBalance || len(command.Data) > 0) || s.next == 0 {
		return nil, swBadMessage
	}
	next := c.state
	statement, status := c.decide(ins, says, &next.Balance)
	if status == apdu.OK && next.Balance != c.state.Balance {
		status = c.commit(ctx, next)
	}
	if status != apdu.OK {
		return nil, status
	}
	if string(statement) != notEnough {
		statement = append(statement, sign(c.key, s.receipt(ins, number, statement))...)
	}
	if ins == insStop {
		return statement, apdu.OK
	}
	return s.key.seal(fromCard, ins, number, statement), apdu.OK
}

// decide returns the card's statement, and changes the balance to what it would then be.
func (c *Card) decide(ins byte, says []byte, balance *uint32) ([]byte, apdu.Status) {
	switch words := string(says); {
	case ins == insBalance:
		return withKm("", *balance), apdu.OK
	case ins == insIgnition && words == sayIgnition:
		c.ignited = *balance > 0
		if !c.ignited {
			return []byte(notEnough), apdu.OK
		}
		return withKm(ignitionOK, *balance), apdu.OK
	case ins == insDeduct && words == sayDeduct:
		if !c.ignited {
			return nil, swWrongState
		} else if *balance == 0 {
			return []byte(deductFailed), apdu.OK
		}
		*balance--
		return withKm(deductOK, *balance), apdu.OK
	case ins == insStop && words == sayStop:
		c.ignited = false
		return []byte(stopOK), apdu.OK
	case ins == insRefund && words == sayRefund:
		*balance = 0
		return []byte(refundOK), apdu.OK
	}
	// A sum that has wrapped around is below the balance.
	if sum, ok := cutKm(says, sayTopUp); ok && ins == insTopUp && sum >= *balance {
		*balance = sum
		return withKm(topUpOK, sum), apdu.OK
	}
	return nil, swWrongData
}

// renew takes only a later certificate, so that an old one cannot be played in again.
func (c *Card) renew(ctx context.Context, command apdu.Command) apdu.Status {
	data, status := c.collect(command, cardCertificateSize, swMore)
	if data == nil {
		return status
	}
	next := c.state
	next.Certificate = data
	if _, _, err := next.check(c.key); err != nil || !next.Certificate.LastDay().After(c.state.Certificate.LastDay()) {
		return swWrongData
	}
	return c.commit(ctx, next)
}
