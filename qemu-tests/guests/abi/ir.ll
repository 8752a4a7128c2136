; Shapes that clang does not make from C. ir.c has the cases.

declare void @fill(ptr, i64, i32)
declare zeroext i1 @is_filled(ptr, i64, i32)
declare void @descend(i32, ptr)
declare i64 @live_blocks()
declare zeroext i1 @canary_lies_above(ptr)
declare i64 @add_in_c(i32, ...)

; Returns *chain, or 0 if its alloca did not last.
define internal i64 @nested(ptr nest %chain, i64 %bytes) noinline {
  %block = alloca i8, i64 %bytes
  call void @fill(ptr %block, i64 %bytes, i32 1)
  call void @descend(i32 1, ptr null)
  %lasted = call zeroext i1 @is_filled(ptr %block, i64 %bytes, i32 1)
  %value = load i64, ptr %chain
  %result = select i1 %lasted, i64 %value, i64 0
  ret i64 %result
}

define i64 @call_nested(ptr %chain, i64 %bytes) {
  %result = call i64 @nested(ptr nest %chain, i64 %bytes)
  ret i64 %result
}

; Returns *chain plus its first unnamed argument.
define internal i64 @nested_variadic(ptr nest %chain, ...) noinline {
  %list = alloca [24 x i8], align 8
  call void @llvm.va_start.p0(ptr %list)
  call void @descend(i32 1, ptr null)
  %first = va_arg ptr %list, i64
  %value = load i64, ptr %chain
  %result = add i64 %first, %value
  ret i64 %result
}

define i64 @call_nested_variadic(ptr %chain, i64 %first) {
  %result = call i64 (ptr, ...) @nested_variadic(ptr nest %chain, i64 %first)
  ret i64 %result
}

define i64 @forward(i32 %count, ...) {
  %result = musttail call i64 (i32, ...) @add_in_c(i32 %count, ...)
  ret i64 %result
}

; Returns how many blocks are left after a scope that starts before or after the first of two.
define i64 @blocks_after_either_scope(i1 zeroext %keeps_first, i64 %bytes) {
  %early = call ptr @llvm.stacksave.p0()
  %first = alloca i8, i64 %bytes
  call void @fill(ptr %first, i64 %bytes, i32 1)
  br i1 %keeps_first, label %save_again, label %allocate
save_again:
  %late = call ptr @llvm.stacksave.p0()
  br label %allocate
allocate:
  %saved = phi ptr [ %early, %0 ], [ %late, %save_again ]
  %second = alloca i8, i64 %bytes
  call void @fill(ptr %second, i64 %bytes, i32 2)
  call void @llvm.stackrestore.p0(ptr %saved)
  %left = call i64 @live_blocks()
  ret i64 %left
}

; rustc asks for probes in every function. With them, this check would skip the realignment.
define ptr @probed_page() "probe-stack"="inline-asm" {
  %local = alloca [5000 x i8], align 4096
  call void @fill(ptr %local, i64 5000, i32 1)
  ret ptr %local
}

; The module does not say where the stack protector's canary is.
define zeroext i1 @has_canary() sspreq {
  %local = alloca [64 x i8]
  %found = call zeroext i1 @canary_lies_above(ptr %local)
  ret i1 %found
}
