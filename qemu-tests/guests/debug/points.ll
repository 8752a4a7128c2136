; Stack maps and patch points straight from LLVM IR. `values.rs` and `patching.rs` call these.

declare void @llvm.experimental.stackmap(i64, i32, ...)
declare void @llvm.experimental.patchpoint.void(i64, i32, ptr, i32, ...)
declare i64 @llvm.experimental.patchpoint.i64(i64, i32, ptr, i32, ...)
declare token @llvm.experimental.gc.statepoint.p0(i64, i32, ptr, i32, i32, ...)
declare ptr addrspace(1) @llvm.experimental.gc.relocate.p1(token, i32, i32)

define internal void @call(ptr %f) {
  call void %f()
  call void asm sideeffect "", ""()
  ret void
}

; More values than there are callee-saved registers, and one of each other kind. Returns the sum of
; all but the constants.
define i64 @hold(ptr %callback, i64 %a, i64 %b, i64 %c, i64 %d, i64 %e, i64 %f, i64 %g, i64 %h) {
  %local = alloca i64
  store i64 9, ptr %local
  call void (i64, i32, ptr, i32, ...) @llvm.experimental.patchpoint.void(i64 10, i32 24, ptr @call, i32 1, ptr %callback,
      i64 %a, i64 %b, i64 %c, i64 %d, i64 %e, i64 %f, i64 %g, i64 %h, ptr %local, i64 -5, i64 81985529216486895)
  %1 = load i64, ptr %local
  %2 = add i64 %1, %a
  %3 = add i64 %2, %b
  %4 = add i64 %3, %c
  %5 = add i64 %4, %d
  %6 = add i64 %5, %e
  %7 = add i64 %6, %f
  %8 = add i64 %7, %g
  %9 = add i64 %8, %h
  ret i64 %9
}

; A frame with an alloca of any size, and a stack map right at a return address.
define i64 @dynamic(ptr %callback, i64 %bytes, i64 %value) {
  %buffer = alloca i8, i64 %bytes
  store volatile i8 1, ptr %buffer
  call void %callback()
  call void (i64, i32, ...) @llvm.experimental.stackmap(i64 11, i32 8, i64 %value, ptr %buffer)
  ret i64 %value
}

define ptr addrspace(1) @relocate(ptr %callback, ptr addrspace(1) %root) gc "statepoint-example" {
  %token = call token (i64, i32, ptr, i32, i32, ...) @llvm.experimental.gc.statepoint.p0(
      i64 12, i32 0, ptr elementtype(void ()) %callback, i32 0, i32 0, i32 0, i32 0) ["gc-live"(ptr addrspace(1) %root)]
  %moved = call ptr addrspace(1) @llvm.experimental.gc.relocate.p1(token %token, i32 0, i32 0)
  ret ptr addrspace(1) %moved
}

; Keeps eleven integers and a double in registers across the point. Returns their sum and its result.
define i64 @any_register(ptr %words, double %real) {
  %all = load volatile [11 x i64], ptr %words
  %a = extractvalue [11 x i64] %all, 0
  %b = extractvalue [11 x i64] %all, 1
  %c = extractvalue [11 x i64] %all, 2
  %d = extractvalue [11 x i64] %all, 3
  %e = extractvalue [11 x i64] %all, 4
  %f = extractvalue [11 x i64] %all, 5
  %g = extractvalue [11 x i64] %all, 6
  %h = extractvalue [11 x i64] %all, 7
  %i = extractvalue [11 x i64] %all, 8
  %j = extractvalue [11 x i64] %all, 9
  %k = extractvalue [11 x i64] %all, 10
  %result = call anyregcc i64 (i64, i32, ptr, i32, ...) @llvm.experimental.patchpoint.i64(i64 13, i32 16, ptr null, i32 2,
      i64 %k, i64 %b, double %real)
  %whole = fptosi double %real to i64
  %1 = add i64 %result, %a
  %2 = add i64 %1, %b
  %3 = add i64 %2, %c
  %4 = add i64 %3, %d
  %5 = add i64 %4, %e
  %6 = add i64 %5, %f
  %7 = add i64 %6, %g
  %8 = add i64 %7, %h
  %9 = add i64 %8, %i
  %10 = add i64 %9, %j
  %11 = add i64 %10, %k
  %12 = add i64 %11, %whole
  ret i64 %12
}

; The shadow covers the whole epilogue.
define double @identity(double %real) {
  call void (i64, i32, ...) @llvm.experimental.stackmap(i64 14, i32 5, double %real)
  ret double %real
}

; One id for points that differ, and a convention that is not C's.
define void @oddities() {
  call preserve_mostcc void (i64, i32, ptr, i32, ...) @llvm.experimental.patchpoint.void(i64 15, i32 9, ptr null, i32 0)
  call void (i64, i32, ptr, i32, ...) @llvm.experimental.patchpoint.void(i64 15, i32 4, ptr null, i32 0)
  call void (i64, i32, ...) @llvm.experimental.stackmap(i64 15, i32 6)
  ret void
}
