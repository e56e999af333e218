//! The exit codes of `zklock run` that are not its command's.

/// EX_TEMPFAIL of sysexits(3). The other codes are those of env(1) and timeout(1).
pub const LOST: u8 = 75;
pub const FAILED: u8 = 125;
pub const CANNOT_EXECUTE: u8 = 126;
pub const NOT_FOUND: u8 = 127;
