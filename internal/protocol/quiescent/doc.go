// Package quiescent holds communication that is reliable and yet falls
// silent, after Aguilera, Chen and Toueg, "On Quiescent Reliable
// Communication". A message is sent again only when its receiver's heartbeat
// counter has risen, so a dead peer draws no traffic.
//
// Everything here is a pure state machine.
package quiescent
