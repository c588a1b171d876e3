//! The SMTP server that takes the portal's emails.

use std::time::Duration;

use lettre::Message;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::message::{Mailbox, MessageBuilder};
use lettre::transport::smtp::Error;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use percent_encoding::percent_decode_str;
use tokio::time::timeout;
use url::Url;

use crate::seal::random_token;
use crate::text::one_line;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Where emails are handed over, and whom they are from.
pub struct Email {
    host: String,
    port: u16,
    security: Security,
    credentials: Option<Credentials>,
    from: Mailbox,
}

#[derive(Debug, PartialEq)]
enum Security {
    Tls,
    StartTls,
    Off,
}

/// No message quotes the URL, which may have a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EmailError {
    #[error(
        "write a URL like smtp://USER:PASSWORD@mail.example.com:587 or smtps://mail.example.com, \
         with any @, /, ? or # in the password percent-encoded"
    )]
    Url,
    #[error("a password is never sent without TLS; remove ?tls=off, or the user and the password")]
    PlainPassword,
    #[error("write an address like `API team <apis@example.com>`")]
    Sender,
}

/// One email, in plain text.
#[derive(Debug)]
pub(crate) struct Letter {
    pub to: String,
    pub subject: String,
    pub text: String,
}

/// Each holds a message for the log.
pub(crate) enum SendError {
    /// The server has not taken the email, and asks for it to be sent later.
    Deferred(String),
    /// The email is refused for good, or may have been taken. Either way it is not sent again.
    Final(String),
}

/// A connection that is ready for an email.
pub(crate) struct Session<'a> {
    connection: AsyncSmtpConnection,
    from: &'a Mailbox,
}

impl Email {
    /// `url` is `smtp://` for STARTTLS, `smtps://` for TLS, or `smtp://HOST?tls=off`.
    pub fn new(url: &str, from: &str) -> Result<Self, EmailError> {
        let url = Url::parse(url).map_err(|_| EmailError::Url)?;
        let (security, usual_port) = match (url.scheme(), url.query()) {
            _ if url.path().len() > 1 || url.fragment().is_some() => return Err(EmailError::Url),
            ("smtps", None) => (Security::Tls, 465),
            ("smtp", None) => (Security::StartTls, 587),
            ("smtp", Some("tls=off")) => (Security::Off, 25),
            _ => return Err(EmailError::Url),
        };
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let credentials = (!url.username().is_empty()).then(|| {
            Credentials::new(decoded(url.username()), decoded(url.password().unwrap_or_default()))
        });
        if credentials.is_some() && security == Security::Off {
            return Err(EmailError::PlainPassword);
        }
        Ok(Self {
            host: url.host_str().ok_or(EmailError::Url)?.trim_matches(['[', ']']).into(),
            port: url.port().unwrap_or(usual_port),
            security,
            credentials,
            from: from.parse().map_err(|_| EmailError::Sender)?,
        })
    }

    /// Connects and signs in. An error is a message for the log.
    pub(crate) async fn connect(&self) -> Result<Session<'_>, String> {
        match timeout(TIMEOUT, self.open()).await {
            Ok(Ok(connection)) => Ok(Session { connection, from: &self.from }),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("it did not answer in time".into()),
        }
    }

    async fn open(&self) -> Result<AsyncSmtpConnection, Error> {
        let name = ClientId::Domain(self.from.email.domain().into());
        let tls_if = |security| {
            (self.security == security).then(|| TlsParameters::new(self.host.clone())).transpose()
        };
        let server = (self.host.as_str(), self.port);
        let mut connection =
            AsyncSmtpConnection::connect_tokio1(server, None, &name, tls_if(Security::Tls)?, None)
                .await?;
        if let Some(tls) = tls_if(Security::StartTls)? {
            connection.starttls(tls, &name).await?;
        }
        if let Some(credentials) = &self.credentials {
            connection.auth(&[Mechanism::Plain, Mechanism::Login], credentials).await?;
        }
        Ok(connection)
    }
}

impl Session<'_> {
    pub(crate) async fn send(&mut self, letter: Letter) -> Result<(), SendError> {
        let message = self.message(letter).map_err(SendError::Final)?;
        let bytes = message.formatted();
        match timeout(TIMEOUT, self.connection.send(message.envelope(), &bytes)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) if error.is_transient() => Err(SendError::Deferred(error.to_string())),
            Ok(Err(error)) => Err(SendError::Final(error.to_string())),
            Err(_) => Err(SendError::Final("the server did not say whether it took it".into())),
        }
    }

    pub(crate) async fn close(mut self) {
        timeout(TIMEOUT, self.connection.abort()).await.ok();
    }

    fn message(&self, Letter { to, subject, text }: Letter) -> Result<Message, String> {
        let to = to.parse().map_err(|_| "its recipient is no email address")?;
        let automatic = HeaderName::new_from_ascii_str("Auto-Submitted");
        MessageBuilder::new()
            .from(self.from.clone())
            .to(Mailbox::new(None, to))
            .subject(one_line(&subject, 200))
            .message_id(Some(format!("<{}@{}>", random_token(), self.from.email.domain())))
            .raw_header(HeaderValue::new(automatic, "auto-generated".into()))
            .header(ContentType::TEXT_PLAIN)
            .body(text)
            .map_err(|error| error.to_string())
    }
}
