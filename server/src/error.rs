//! The errors that keep a server from starting or running. The errors of single requests are in `grpc_status`.

use ghlake_delta::error_chain;

/// The result of starting or running a server.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a server could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This address cannot be parsed or resolved.
    #[error("{0:?} is not an address like 127.0.0.1:7070")]
    InvalidAddress(String),
    /// Other machines can reach this address, and no token protects it.
    #[error("listening on {0} would let in anybody who can reach it; set GHLAKE_TOKEN, or give --insecure")]
    TokenRequired(String),
    /// The server has calls that need the full token, but only a read token is set.
    #[error("with only a read token, nobody could write, submit jobs or join as a worker; set GHLAKE_TOKEN too")]
    OnlyReadToken,
    /// The file of this name should have held a certificate chain.
    #[error("{0} holds no PEM certificate")]
    NoCertificate(String),
    /// The file of this name should have held a private key.
    #[error("{0} holds no unencrypted PEM key")]
    NoPrivateKey(String),
    /// rustls has refused the certificate and key, for example because they do not match.
    #[error("the TLS certificate and key do not work together: {0}")]
    InvalidTlsIdentity(rustls::Error),
    /// The operating system has refused the address, for example because it is in use.
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: String, cause: std::io::Error },
    /// The server has failed while it was running.
    #[error("{}", error_chain(.0))]
    Serve(tonic::transport::Error),
}
