use std::path::PathBuf;
use std::time::Duration;

pub struct Redis {
    pub url: String,
    pub ca_file: Option<PathBuf>,
    pub timeout: Duration,
    /// Whether to refuse limited calls while Redis is unavailable, instead of counting them locally.
    pub required: bool,
}
