//! The built-in guest's boot image.
