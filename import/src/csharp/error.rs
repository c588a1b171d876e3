//! How the translation of C# fails.

/// The error names the C# that has no translation, in words that can follow "uses". It never quotes
/// a string literal, which could be a secret.
pub(super) type Translated<T> = Result<T, String>;
