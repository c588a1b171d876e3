//! Private-use characters that mark a span of text whose real value the import must not, or cannot,
//! write.

/// These two enclose the name of a secret named value, wherever a policy uses that value.
pub(crate) const SECRET_START: char = '\u{e000}';
pub(crate) const SECRET_END: char = '\u{e001}';

/// These two enclose the description of a value that an ARM template leaves unresolved, such as a
/// parameter with no value.
pub(crate) const UNRESOLVED_START: char = '\u{e002}';
pub(crate) const UNRESOLVED_END: char = '\u{e003}';
