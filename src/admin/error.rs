//! Every way in which the admin port fails a request. Each is answered as `{"error": TEXT}`.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};

use crate::cluster::{AdminError, InvalidLease, InvalidWeight};
use crate::config::value::ValueError;
use crate::protocol::KeyLengthError;

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error(transparent)]
    BadRequest(#[from] BadArguments),
    #[error("send the cluster's secret in the header `Authorization: Bearer SECRET`")]
    MissingSecret,
    #[error("that is not the cluster's secret")]
    WrongSecret,
    #[error("this port is on loopback, so address it as localhost or by IP address")]
    UnknownHost,
    #[error("requests from another origin are refused")]
    CrossOrigin,
    #[error(
        "beyond loopback and without --secret-file, this port serves only /metrics, /healthz and /readyz"
    )]
    MonitoringOnly,
    #[error("there is no such path")]
    NoSuchPath,
    #[error("this proxy has no cluster behind it, or several; use a node's admin port")]
    NoCluster,
    #[error("use POST to change the cluster, and GET to read")]
    WrongMethod,
    #[error("the body did not arrive in time")]
    BodyTimeout,
    #[error("the body is cut off, or over {limit} bytes")]
    BodyTooLarge { limit: usize },
    #[error("too many calls are under way; try again")]
    TooManyCalls,
    #[error("the crawler of {0} is still busy with other work; nothing was changed, so try again")]
    CrawlerBusy(String),
    /// The cluster was reached, but refused a change or did not complete it.
    #[error(transparent)]
    ChangeFailed(AdminError),
    /// The cluster did not answer, or has no such node. Nothing was changed.
    #[error(transparent)]
    Unavailable(AdminError),
}

/// What is wrong with the arguments of an API call.
#[derive(Debug, thiserror::Error)]
pub enum BadArguments {
    #[error("the only parameter is {0}=, with its value percent-encoded")]
    UnknownParameter(&'static str),
    #[error("name the key, as in /api/locate?key=KEY")]
    MissingKey,
    #[error("write of=cluster or of=process")]
    UnknownScope,
    #[error("arguments go in a JSON body, not in the query")]
    QueryInPost,
    #[error("the body is not a JSON object: {0}")]
    NotAnObject(serde_json::Error),
    #[error(r#"give either "bucket" or "all": true"#)]
    UnpinTarget,
    #[error(r#"give either "bucket" or "node""#)]
    SplitTarget,
    #[error("send this to the admin port of the node to recover from")]
    RecoverWithoutNode,
    #[error(
        "give each server as HOST:PORT; for a Unix socket, use `hashmask cluster import start`"
    )]
    SocketPath,
    /// A field is missing, unknown or of the wrong type.
    #[error(transparent)]
    Fields(serde_json::Error),
    #[error(transparent)]
    Key(KeyLengthError),
    #[error(transparent)]
    Weight(InvalidWeight),
    #[error(transparent)]
    Lease(InvalidLease),
    #[error(transparent)]
    Pool(#[from] ValueError),
}

impl HttpError {
    fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::MissingSecret | Self::WrongSecret => StatusCode::UNAUTHORIZED,
            Self::UnknownHost | Self::CrossOrigin | Self::MonitoringOnly => StatusCode::FORBIDDEN,
            Self::NoSuchPath | Self::NoCluster => StatusCode::NOT_FOUND,
            Self::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::BodyTimeout => StatusCode::REQUEST_TIMEOUT,
            Self::BodyTooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooManyCalls => StatusCode::TOO_MANY_REQUESTS,
            Self::ChangeFailed(_) | Self::CrawlerBusy(_) => StatusCode::CONFLICT,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let status = self.status();
        let body = Json(serde_json::json!({ "error": self.to_string() }));
        if status == StatusCode::UNAUTHORIZED {
            (status, [(WWW_AUTHENTICATE, "Bearer")], body).into_response()
        } else {
            (status, body).into_response()
        }
    }
}
