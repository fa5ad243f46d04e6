//! `headcrash crash` and `headcrash sweep`, and images on a host that fails.

mod built_in;
mod copier;
mod ext4;
mod images;
mod order;
mod patience;
mod running;
mod silence;
mod states;
mod sweep;
