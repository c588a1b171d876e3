/// Why a body cannot be used. Each text follows "the body", and quotes nothing from it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("is larger than {0} bytes")]
    TooLarge(usize),
    #[error("does not fit in the gateway's memory at present")]
    NoMemory,
    #[error("has a Content-Encoding other than one of gzip, deflate, br and zstd")]
    UnknownCoding,
    #[error("does not match its Content-Encoding")]
    Corrupt,
    #[error("is not text in UTF-8")]
    NotText,
    #[error("is JSON, but its Content-Type is a form's; send application/json")]
    JsonInForm,
    #[error("is empty")]
    Empty,
    #[error("is only a part of the whole")]
    Partial,
    #[error("is an event stream, which has no end to wait for")]
    EventStream,
    #[error("is not valid JSON, at byte {0}")]
    NotJson(usize),
    #[error("repeats a key, at byte {0}")]
    RepeatedKey(usize),
    #[error("spells a key in another letter case than the API does")]
    AmbiguousKey,
    #[error("is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("has no object or item at {0}")]
    NoPlace(String),
    #[error("is not valid XML, at byte {0}")]
    NotXml(u64),
    #[error("has a DTD or an entity, which are not read")]
    XmlEntity,
    #[error("has a character that XML cannot hold")]
    NotForXml,
    #[error("takes too much work to check against the schema")]
    TooMuchWork,
}

pub(crate) const MAX_DEPTH: usize = 128;
