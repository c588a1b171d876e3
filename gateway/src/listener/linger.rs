use std::time::Duration;

/// How long an unread request body is read and discarded. A client that is cut off while it sends
/// loses its response.
pub(super) const LINGER: Duration = Duration::from_secs(5);
