//! The executor, timers, wait queues and the mutex.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use headcrash_rt::{Executor, Halt, Mutex, TimedOut, WaitQueue};

const SECOND: Duration = Duration::from_secs(1);

/// The order in which eight tasks got a mutex, which each holds across a sleep.
fn turns(seed: u64) -> Vec<u32> {
    let mut executor = Executor::simulated(seed);
    let order = Arc::new(Mutex::new(Vec::new()));
    for task in 0..8 {
        let (order, runtime) = (order.clone(), executor.runtime());
        executor.runtime().spawn(async move {
            let mut order = order.lock().await;
            runtime.sleep(SECOND).await;
            order.push(task);
        });
    }
    assert_eq!(executor.block_on(pending::<()>()), Err(Halt::Deadlock));
    assert_eq!(executor.runtime().now(), 8 * SECOND);
    order.try_lock().unwrap().clone()
}

#[test]
fn a_mutex_admits_one_task_at_a_time_in_an_order_that_the_seed_decides() {
    assert_eq!(turns(1), turns(1));
    assert_ne!(turns(1), turns(2));
}

#[test]
fn a_mutex_goes_to_its_waiters_in_turn_and_passes_over_one_that_gave_up() {
    let mut executor = Executor::simulated(0);
    let (runtime, order) = (executor.runtime(), Arc::new(Mutex::new(Vec::new())));
    let test = async {
        let held = order.lock().await;
        for (task, patience) in [(0, 60), (1, 2), (2, 60), (3, 60)] {
            let (order, clock) = (order.clone(), runtime.clone());
            let turn = async move { order.lock().await.push(task) };
            runtime.spawn(async move { clock.timeout(patience * SECOND, turn).await });
            runtime.sleep(SECOND).await;
        }
        drop(held);
        assert!(order.try_lock().is_none());
        order.lock().await.clone()
    };
    assert_eq!(executor.block_on(test), Ok(vec![0, 2, 3]));
}

#[test]
fn a_timeout_ends_a_wait_and_leaves_no_timer_behind() {
    let mut executor = Executor::simulated(0);
    let runtime = executor.runtime();
    let slow = runtime.timeout(SECOND, runtime.sleep(60 * SECOND));
    assert_eq!(executor.block_on(slow), Ok(Err(TimedOut)));
    let quick = runtime.timeout(60 * SECOND, runtime.sleep(SECOND));
    assert_eq!(executor.block_on(quick), Ok(Ok(())));
    assert_eq!(executor.block_on(pending::<()>()), Err(Halt::Deadlock));
    assert_eq!(runtime.now(), 2 * SECOND);
}

#[test]
fn a_listener_hears_only_wake_ups_after_it_was_made() {
    let mut executor = Executor::simulated(0);
    let queue = WaitQueue::new();
    let before = queue.listen();
    queue.wake_all();
    let after = queue.listen();
    assert_eq!(executor.block_on(before), Ok(()));
    assert_eq!(executor.block_on(after), Err(Halt::Deadlock));
}

#[test]
fn dropping_the_executor_drops_its_tasks() {
    let executor = Executor::simulated(0);
    let token = Arc::new(());
    let held = (token.clone(), executor.runtime());
    executor.runtime().spawn(async move { drop(held) });
    drop(executor);
    assert_eq!(Arc::strong_count(&token), 1);
}
