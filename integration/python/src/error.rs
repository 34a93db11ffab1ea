//! Hopbound's errors as Python's exceptions, which `errors.py` defines.

use hopbound_graph::printable;
use pyo3::exceptions::PyOSError;
use pyo3::{PyErr, import_exception};

import_exception!(hopbound.errors, ClusterError);
import_exception!(hopbound.errors, DeadlineError);
import_exception!(hopbound.errors, Error);
import_exception!(hopbound.errors, InputError);
import_exception!(hopbound.errors, NoFitError);
import_exception!(hopbound.errors, TooLargeError);
import_exception!(hopbound.errors, UnavailableError);

pub(crate) type Result<T> = std::result::Result<T, Fault>;

/// An exception that is yet to be raised. To make one takes no GIL.
pub(crate) struct Fault(PyErr);

/// A message can quote a graph's text, and Python prints it as it stands.
fn shown(message: impl ToString) -> String {
    printable(&message.to_string()).into_owned()
}

impl Fault {
    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self(InputError::new_err(shown(message.into())))
    }

    pub(crate) fn other(cause: impl ToString) -> Self {
        Self(Error::new_err(shown(cause)))
    }
}

impl From<Fault> for PyErr {
    fn from(fault: Fault) -> Self {
        fault.0
    }
}

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<hopbound_graph::Error> for Fault {
    fn from(error: hopbound_graph::Error) -> Self {
        match error {
            // From the number, Python picks the subclass, such as FileNotFoundError.
            hopbound_graph::Error::File { path, cause }
                if let Some(code) = cause.raw_os_error() =>
            {
                let reason = cause.to_string().replace(&format!(" (os error {code})"), "");
                Self(PyOSError::new_err((code, reason, path.into_os_string())))
            }
            other => Self::input(other.to_string()),
        }
    }
}

impl From<hopbound_planner::Error> for Fault {
    fn from(error: hopbound_planner::Error) -> Self {
        use hopbound_planner::Error::{Input, NoFit, OverBudget, Unkept};
        match error {
            Input(cause) => cause.into(),
            NoFit { .. } | OverBudget { .. } | Unkept(_) => {
                Self(NoFitError::new_err(shown(&error)))
            }
            _ => Self::other(error),
        }
    }
}

impl From<hopbound_rpc::Error> for Fault {
    fn from(error: hopbound_rpc::Error) -> Self {
        use hopbound_rpc::Error::{
            Busy, Invalid, Moved, NotHeld, Timeout, TooLarge, TooMuch, Unreachable,
        };
        let message = shown(&error);
        Self(match error {
            Invalid(_) => InputError::new_err(message),
            TooLarge | TooMuch => TooLargeError::new_err(message),
            Timeout(_) => DeadlineError::new_err(message),
            Unreachable { .. } | Busy(_) | Moved(_) | NotHeld(_) => {
                UnavailableError::new_err(message)
            }
            _ => ClusterError::new_err(message),
        })
    }
}
