//! Messages between the VMM and the guest agent.
