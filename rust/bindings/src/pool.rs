//! Running core code: on the package's own threads, without the GIL, and with typed errors.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};

use crowdia_core::Error;
use pyo3::import_exception;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

import_exception!(crowdia.errors, CrowdiaError);
import_exception!(crowdia.errors, FitError);
import_exception!(crowdia.errors, InputError);

struct State {
    /// Zero means one for each core.
    threads: usize,
    /// The pool, and the process that started its threads.
    pool: Option<(u32, Arc<ThreadPool>)>,
}

/// Locked only while the GIL is held, so no fork can happen in between.
static STATE: Mutex<State> = Mutex::new(State { threads: 0, pool: None });

impl State {
    /// A forked child has none of its parent's threads, and must not even signal them to stop.
    fn forget_inherited_pool(&mut self) {
        std::mem::forget(self.pool.take_if(|(process, _)| *process != std::process::id()));
    }
}

#[pyfunction]
pub fn set_threads(threads: usize) -> usize {
    let mut state = STATE.lock().unwrap_or_else(PoisonError::into_inner);
    state.forget_inherited_pool();
    if threads != state.threads {
        state.pool = None;
    }
    std::mem::replace(&mut state.threads, threads)
}

thread_local! {
    static ALONE: Cell<bool> = const { Cell::new(false) };
    /// A pool of only the calling thread.
    static OWN: Option<Arc<ThreadPool>> =
        ThreadPoolBuilder::new().num_threads(1).use_current_thread().build().ok().map(Arc::new);
}

/// Where each thread has a frame of its own, handing work to others would only cost time.
#[pyfunction]
pub fn work_alone(alone: bool) {
    ALONE.set(alone);
}

fn pool() -> PyResult<Arc<ThreadPool>> {
    if let Some(own) = ALONE.get().then(|| OWN.with(Clone::clone)).flatten() {
        return Ok(own);
    }
    let mut state = STATE.lock().unwrap_or_else(PoisonError::into_inner);
    state.forget_inherited_pool();
    if let Some((_, pool)) = &state.pool {
        return Ok(pool.clone());
    }
    let pool = ThreadPoolBuilder::new().num_threads(state.threads).build().map_err(|error| {
        CrowdiaError::new_err(format!("threads could not be started ({error}); ask for fewer jobs"))
    })?;
    Ok(state.pool.insert((std::process::id(), Arc::new(pool))).1.clone())
}

pub fn run<T: Send>(
    py: Python,
    work: impl FnOnce() -> crowdia_core::Result<T> + Send,
) -> PyResult<T> {
    let pool = pool()?;
    match py.detach(|| catch_unwind(AssertUnwindSafe(|| pool.install(work)))) {
        Ok(result) => result.map_err(to_python),
        Err(panic) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            let cause = text.unwrap_or("no message");
            Err(CrowdiaError::new_err(format!(
                "a fault in crowdia itself ({cause}); please report it"
            )))
        }
    }
}

pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::Shape(..) | Error::Invalid(_) => InputError::new_err(error.to_string()),
        _ => FitError::new_err(error.to_string()),
    }
}
