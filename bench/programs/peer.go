// The Go side of descent.c and parked.c: `peer descent FRAMES`, `peer parked|mixed THREADS`,
// or `peer deep THREADS FRAMES`.
package main

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"
)

// status returns a field of /proc/self/status, in bytes.
func status(field string) float64 {
	text, err := os.ReadFile("/proc/self/status")
	if err != nil {
		panic(err)
	}
	kib, err := strconv.ParseFloat(strings.Fields(strings.Split(string(text), field)[1])[0], 64)
	if err != nil {
		panic(err)
	}
	return 1024 * kib
}

// descend has a frame of 24 bytes, 8 less than the others have.
//
//go:noinline
func descend(depth int) int {
	if depth == 0 {
		return 0
	}
	return descend(depth-1) + depth
}

var arrived sync.WaitGroup
var never = make(chan struct{})

func park() {
	arrived.Done()
	<-never
}

// parkAt parks below frames of 128 bytes.
//
//go:noinline
func parkAt(frames int) byte {
	var frame [80]byte
	frame[frames%80] = 1
	if frames > 1 {
		parkAt(frames - 1)
	} else {
		park()
	}
	return frame[frames%7]
}

func main() {
	size, err := strconv.Atoi(os.Args[2])
	if err != nil {
		panic(err)
	}
	if os.Args[1] == "descent" {
		start := time.Now()
		descend(size)
		fmt.Println("nanoseconds", time.Since(start).Nanoseconds())
		fmt.Printf("bytes %f\n", status("VmHWM:"))
		return
	}
	memory := func() float64 { runtime.GC(); return status("VmRSS:") + status("VmPTE:") }
	frames := 0
	if os.Args[1] == "deep" {
		if frames, err = strconv.Atoi(os.Args[3]); err != nil {
			panic(err)
		}
	}
	before := memory()
	arrived.Add(size)
	for index := 0; index < size; index++ {
		switch {
		case frames > 0:
			go parkAt(frames)
		case os.Args[1] == "mixed" && index%100 == 0:
			go parkAt(2048)
		case os.Args[1] == "mixed" && index%100 < 10:
			go parkAt(64)
		default:
			go park()
		}
	}
	arrived.Wait()
	fmt.Printf("bytes %f\n", (memory()-before)/float64(size))
}
