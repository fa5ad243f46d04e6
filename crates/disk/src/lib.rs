//! Disk images, the volatile write cache and the write log.
