//! A small KVM machine around Headcrash's disks.
