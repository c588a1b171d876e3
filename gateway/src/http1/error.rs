/// What is wrong with a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Http1Error {
    #[error("the message is not valid HTTP/1.1")]
    Malformed,
    #[error("the message's first line is too long")]
    LineTooLong,
    #[error("the message's headers are too many or too large")]
    HeadTooLarge,
    #[error("the connection ended too soon")]
    Truncated,
    #[error("there is no memory for the message's headers")]
    MemoryFull,
}
