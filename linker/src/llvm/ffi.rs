//! The functions of LLVM's C interface that we call, in alphabetical order.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::sync::OnceLock;

use super::api::find;

/// Any of LLVM's opaque references.
pub type Handle = *mut c_void;

/// Each function is looked up at its first call, which must follow `api::load`.
macro_rules! llvm_functions {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case, clippy::too_many_arguments)]
        pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
            type Function = unsafe extern "C" fn($($type),*) $(-> $result)?;
            static FUNCTION: OnceLock<Function> = OnceLock::new();
            // SAFETY: the declaration matches LLVM's header, and the rest is the caller's promise.
            unsafe { FUNCTION.get_or_init(|| find(stringify!($name)))($($argument),*) }
        }
    )*};
}

llvm_functions! {
    fn LLVMABIAlignmentOfType(layout: Handle, of: Handle) -> c_uint;
    fn LLVMABISizeOfType(layout: Handle, of: Handle) -> u64;
    fn LLVMAddAlias2(module: Handle, value_type: Handle, space: c_uint, to: Handle, name: *const c_char) -> Handle;
    fn LLVMAddAttributeAtIndex(function: Handle, index: c_uint, attribute: Handle);
    fn LLVMAddCallSiteAttribute(call: Handle, index: c_uint, attribute: Handle);
    fn LLVMAddFunction(module: Handle, name: *const c_char, signature: Handle) -> Handle;
    fn LLVMAddGlobal(module: Handle, of: Handle, name: *const c_char) -> Handle;
    fn LLVMAddModuleFlag(module: Handle, on_conflict: c_int, key: *const u8, len: usize, value: Handle);
    fn LLVMAppendBasicBlockInContext(context: Handle, function: Handle, name: *const c_char) -> Handle;
    fn LLVMAppendExistingBasicBlock(function: Handle, block: Handle);
    fn LLVMAppendModuleInlineAsm(module: Handle, text: *const u8, len: usize);
    fn LLVMBuildAlloca(builder: Handle, value_type: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildArrayAlloca(builder: Handle, of: Handle, count: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildBinOp(builder: Handle, opcode: c_int, a: Handle, b: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildCall2(builder: Handle, signature: Handle, callee: Handle, arguments: *const Handle, count: c_uint, name: *const c_char) -> Handle;
    fn LLVMBuildCallBr(
        builder: Handle,
        function_type: Handle,
        callee: Handle,
        next: Handle,
        targets: *const Handle,
        target_count: c_uint,
        arguments: *const Handle,
        argument_count: c_uint,
        bundles: *const Handle,
        bundle_count: c_uint,
        name: *const c_char,
    ) -> Handle;
    fn LLVMBuildGEP2(builder: Handle, of: Handle, base: Handle, indices: *const Handle, count: c_uint, name: *const c_char) -> Handle;
    fn LLVMBuildIntCast2(builder: Handle, value: Handle, to: Handle, signed: c_int, name: *const c_char) -> Handle;
    fn LLVMBuildIntToPtr(builder: Handle, value: Handle, to: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildLoad2(builder: Handle, of: Handle, pointer: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildPtrToInt(builder: Handle, value: Handle, to: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildRet(builder: Handle, value: Handle) -> Handle;
    fn LLVMBuildRetVoid(builder: Handle) -> Handle;
    fn LLVMBuildStore(builder: Handle, value: Handle, pointer: Handle) -> Handle;
    fn LLVMBuildUnreachable(builder: Handle) -> Handle;
    fn LLVMConstInt(of: Handle, value: u64, sign_extend: c_int) -> Handle;
    fn LLVMConstIntGetZExtValue(constant: Handle) -> u64;
    fn LLVMContextCreate() -> Handle;
    fn LLVMContextDispose(context: Handle);
    fn LLVMContextSetDiagnosticHandler(
        context: Handle,
        handler: unsafe extern "C" fn(Handle, *mut c_void),
        data: *mut c_void,
    );
    fn LLVMCountStructElementTypes(of: Handle) -> c_uint;
    fn LLVMCreateBuilderInContext(context: Handle) -> Handle;
    fn LLVMCreateEnumAttribute(context: Handle, kind: c_uint, value: u64) -> Handle;
    fn LLVMCreateMemoryBufferWithMemoryRangeCopy(data: *const u8, len: usize, name: *const c_char) -> Handle;
    fn LLVMCreatePassBuilderOptions() -> Handle;
    fn LLVMCreateStringAttribute(context: Handle, key: *const u8, key_len: c_uint, value: *const u8, len: c_uint) -> Handle;
    fn LLVMCreateTargetDataLayout(machine: Handle) -> Handle;
    fn LLVMCreateTargetMachine(
        target: Handle,
        triple: *const c_char,
        cpu: *const c_char,
        features: *const c_char,
        level: c_int,
        relocation: c_int,
        code_model: c_int,
    ) -> Handle;
    fn LLVMDeleteGlobal(global: Handle);
    fn LLVMDisposeBuilder(builder: Handle);
    fn LLVMDisposeMemoryBuffer(buffer: Handle);
    fn LLVMDisposeMessage(message: *mut c_char);
    fn LLVMDisposePassBuilderOptions(options: Handle);
    fn LLVMDisposeTargetData(layout: Handle);
    fn LLVMDisposeTargetMachine(machine: Handle);
    fn LLVMFunctionType(result: Handle, parameters: *const Handle, count: c_uint, variadic: c_int) -> Handle;
    fn LLVMGetAggregateElement(constant: Handle, index: c_uint) -> Handle;
    fn LLVMGetAlignment(alloca: Handle) -> c_uint;
    fn LLVMGetAllocatedType(alloca: Handle) -> Handle;
    fn LLVMGetArrayLength2(of: Handle) -> u64;
    fn LLVMGetAttributeCountAtIndex(function: Handle, index: c_uint) -> c_uint;
    fn LLVMGetAttributesAtIndex(function: Handle, index: c_uint, attributes: *mut Handle);
    fn LLVMGetBasicBlockParent(block: Handle) -> Handle;
    fn LLVMGetBasicBlockTerminator(block: Handle) -> Handle;
    fn LLVMGetBufferSize(buffer: Handle) -> usize;
    fn LLVMGetBufferStart(buffer: Handle) -> *const u8;
    fn LLVMGetCallSiteEnumAttribute(call: Handle, index: c_uint, kind: c_uint) -> Handle;
    fn LLVMGetCalledFunctionType(call: Handle) -> Handle;
    fn LLVMGetCalledValue(call: Handle) -> Handle;
    fn LLVMGetComdat(global: Handle) -> Handle;
    fn LLVMGetDebugLocFilename(value: Handle, len: *mut c_uint) -> *const u8;
    fn LLVMGetDebugLocLine(value: Handle) -> c_uint;
    fn LLVMGetDiagInfoDescription(diagnostic: Handle) -> *mut c_char;
    fn LLVMGetDiagInfoSeverity(diagnostic: Handle) -> c_int;
    fn LLVMGetElementType(of: Handle) -> Handle;
    fn LLVMGetEnumAttributeAtIndex(function: Handle, index: c_uint, kind: c_uint) -> Handle;
    fn LLVMGetEnumAttributeKindForName(name: *const u8, len: usize) -> c_uint;
    fn LLVMGetEnumAttributeValue(attribute: Handle) -> u64;
    fn LLVMGetFirstBasicBlock(function: Handle) -> Handle;
    fn LLVMGetFirstFunction(module: Handle) -> Handle;
    fn LLVMGetFirstInstruction(block: Handle) -> Handle;
    fn LLVMGetFirstParam(function: Handle) -> Handle;
    fn LLVMGetFirstUse(value: Handle) -> Handle;
    fn LLVMGetFunctionCallConv(function: Handle) -> c_uint;
    fn LLVMGetGC(function: Handle) -> *const c_char;
    fn LLVMGetIncomingBlock(phi: Handle, index: c_uint) -> Handle;
    fn LLVMGetInitializer(global: Handle) -> Handle;
    fn LLVMGetInlineAsm(
        signature: Handle,
        code: *const u8,
        code_len: usize,
        constraints: *const u8,
        constraints_len: usize,
        has_side_effects: c_int,
        aligns_stack: c_int,
        dialect: c_int,
        can_throw: c_int,
    ) -> Handle;
    fn LLVMGetInlineAsmAsmString(assembly: Handle, len: *mut usize) -> *const u8;
    fn LLVMGetInstructionCallConv(call: Handle) -> c_uint;
    fn LLVMGetInstructionOpcode(value: Handle) -> c_int;
    fn LLVMGetInstructionParent(instruction: Handle) -> Handle;
    fn LLVMGetIntTypeWidth(int_type: Handle) -> c_uint;
    fn LLVMGetIntrinsicDeclaration(module: Handle, id: c_uint, types: *const Handle, count: usize) -> Handle;
    fn LLVMGetLinkage(global: Handle) -> c_int;
    fn LLVMGetModuleDataLayout(module: Handle) -> Handle;
    fn LLVMGetModuleFlag(module: Handle, key: *const u8, len: usize) -> Handle;
    fn LLVMGetModuleInlineAsm(module: Handle, len: *mut usize) -> *const u8;
    fn LLVMGetNUW(instruction: Handle) -> c_int;
    fn LLVMGetNamedFunction(module: Handle, name: *const c_char) -> Handle;
    fn LLVMGetNamedGlobal(module: Handle, name: *const c_char) -> Handle;
    fn LLVMGetNextBasicBlock(block: Handle) -> Handle;
    fn LLVMGetNextFunction(function: Handle) -> Handle;
    fn LLVMGetNextInstruction(instruction: Handle) -> Handle;
    fn LLVMGetNextParam(parameter: Handle) -> Handle;
    fn LLVMGetNextUse(used: Handle) -> Handle;
    fn LLVMGetNumArgOperands(call: Handle) -> c_uint;
    fn LLVMGetNumOperands(user: Handle) -> c_uint;
    fn LLVMGetNumSuccessors(terminator: Handle) -> c_uint;
    fn LLVMGetOperand(user: Handle, index: c_uint) -> Handle;
    fn LLVMGetPersonalityFn(function: Handle) -> Handle;
    fn LLVMGetPreviousBasicBlock(block: Handle) -> Handle;
    fn LLVMGetReturnType(signature: Handle) -> Handle;
    fn LLVMGetSection(global: Handle) -> *const c_char;
    fn LLVMGetStringAttributeAtIndex(function: Handle, index: c_uint, key: *const u8, len: c_uint) -> Handle;
    fn LLVMGetSubprogram(function: Handle) -> Handle;
    fn LLVMGetSuccessor(terminator: Handle, index: c_uint) -> Handle;
    fn LLVMGetTailCallKind(call: Handle) -> c_int;
    fn LLVMGetTarget(module: Handle) -> *const c_char;
    fn LLVMGetTargetFromTriple(triple: *const c_char, target: *mut Handle, error: *mut *mut c_char) -> c_int;
    fn LLVMGetTypeAttributeValue(attribute: Handle) -> Handle;
    fn LLVMGetTypeKind(of: Handle) -> c_int;
    fn LLVMGetUser(used: Handle) -> Handle;
    fn LLVMGetValueName2(value: Handle, len: *mut usize) -> *const u8;
    fn LLVMGetVersion(major: *mut c_uint, minor: *mut c_uint, patch: *mut c_uint);
    fn LLVMGlobalEraseMetadata(global: Handle, kind: c_uint);
    fn LLVMGlobalGetValueType(global: Handle) -> Handle;
    fn LLVMHasPersonalityFn(function: Handle) -> c_int;
    fn LLVMInitializeX86AsmParser();
    fn LLVMInitializeX86AsmPrinter();
    fn LLVMInitializeX86Target();
    fn LLVMInitializeX86TargetInfo();
    fn LLVMInitializeX86TargetMC();
    fn LLVMInstallFatalErrorHandler(handler: unsafe extern "C" fn(*const c_char));
    fn LLVMInstructionEraseFromParent(instruction: Handle);
    fn LLVMIntTypeInContext(context: Handle, bits: c_uint) -> Handle;
    fn LLVMIsAConstant(value: Handle) -> Handle;
    fn LLVMIsAConstantInt(value: Handle) -> Handle;
    fn LLVMIsAFunction(value: Handle) -> Handle;
    fn LLVMIsAInlineAsm(value: Handle) -> Handle;
    fn LLVMIsAValueAsMetadata(value: Handle) -> Handle;
    fn LLVMIsDeclaration(global: Handle) -> c_int;
    fn LLVMIsFunctionVarArg(function_type: Handle) -> c_int;
    fn LLVMIsNull(constant: Handle) -> c_int;
    fn LLVMIsUndef(value: Handle) -> c_int;
    fn LLVMLookupIntrinsicID(name: *const u8, len: usize) -> c_uint;
    fn LLVMMDStringInContext2(context: Handle, text: *const u8, len: usize) -> Handle;
    fn LLVMMetadataAsValue(context: Handle, metadata: Handle) -> Handle;
    fn LLVMParseCommandLineOptions(count: c_int, options: *const *const c_char, about: *const c_char);
    fn LLVMParseIRInContext(context: Handle, buffer: Handle, module: *mut Handle, error: *mut *mut c_char) -> c_int;
    fn LLVMPointerTypeInContext(context: Handle, space: c_uint) -> Handle;
    fn LLVMPositionBuilderAtEnd(builder: Handle, block: Handle);
    fn LLVMPositionBuilderBefore(builder: Handle, instruction: Handle);
    fn LLVMRemoveBasicBlockFromParent(block: Handle);
    fn LLVMRemoveEnumAttributeAtIndex(function: Handle, index: c_uint, kind: c_uint);
    fn LLVMRemoveStringAttributeAtIndex(function: Handle, index: c_uint, key: *const u8, len: c_uint);
    fn LLVMReplaceAllUsesWith(old: Handle, new: Handle);
    fn LLVMRunPasses(module: Handle, passes: *const c_char, machine: Handle, options: Handle) -> Handle;
    fn LLVMSetAlignment(alloca: Handle, bytes: c_uint);
    fn LLVMSetComdat(global: Handle, comdat: Handle);
    fn LLVMSetFunctionCallConv(function: Handle, convention: c_uint);
    fn LLVMSetGC(function: Handle, name: *const c_char);
    fn LLVMSetInitializer(global: Handle, value: Handle);
    fn LLVMSetInstructionCallConv(call: Handle, convention: c_uint);
    fn LLVMSetLinkage(global: Handle, linkage: c_int);
    fn LLVMSetModuleDataLayout(module: Handle, layout: Handle);
    fn LLVMSetOperand(user: Handle, index: c_uint, value: Handle);
    fn LLVMSetPersonalityFn(function: Handle, personality: Handle);
    fn LLVMSetSection(global: Handle, section: *const c_char);
    fn LLVMSetSubprogram(function: Handle, subprogram: Handle);
    fn LLVMSetTailCall(call: Handle, is_tail: c_int);
    fn LLVMSetTarget(module: Handle, triple: *const c_char);
    fn LLVMStructGetTypeAtIndex(of: Handle, index: c_uint) -> Handle;
    fn LLVMTargetMachineEmitToMemoryBuffer(
        machine: Handle,
        module: Handle,
        file_type: c_int,
        error: *mut *mut c_char,
        buffer: *mut Handle,
    ) -> c_int;
    fn LLVMTypeOf(value: Handle) -> Handle;
    fn LLVMVerifyModule(module: Handle, action: c_int, error: *mut *mut c_char) -> c_int;
    fn LLVMVoidTypeInContext(context: Handle) -> Handle;
}
