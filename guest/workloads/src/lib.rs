//! What the built-in guest does when it boots.

#![no_std]
