use smol_str::SmolStr;

/// One operand of a string concatenation.
#[derive(Clone)]
pub struct Piece {
    pub text: SmolStr,
    pub origin: Origin,
}

/// Who controls a piece's text.
#[derive(Clone, PartialEq, Eq)]
pub enum Origin {
    /// The policy's author: the piece is computed from literals alone.
    Author,
    /// The piece is computed from literals and `request.path` or `request.rest`.
    Path,
    /// The piece is `request.query`.
    Query,
    /// The piece is `request.params.NAME`. This holds the name.
    Parameter(SmolStr),
    /// The piece depends on other data of the call, so the caller may control it.
    Caller,
}
