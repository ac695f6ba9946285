// From packs to the caller's arrays.
#pragma once

#include "arrays.hpp"

namespace l2box::L2BOX_VARIANT {

constexpr double kMostInt = 0x7FFFFF80;  // the largest int32 that a float holds

// The largest magnitude that an output takes, after its scale.
template <class T>
double limit_of(const l2box_output& array) {
    double most = 1e38;
    if constexpr (std::is_integral_v<T>) most = std::min<double>(std::numeric_limits<T>::max(), kMostInt);
    return array.limit == 0 ? most : std::min(array.limit, most);
}

// The bits of a float or an integer, in the low end of a word for each lane.
template <class T>
L2BOX_INLINE Shorts as_word(Pack x) {
    if constexpr (std::is_integral_v<T>)
        return __builtin_convertvector(x, Shorts) & int32_t(~0U >> (32 - 8 * sizeof(T)));
    return Shorts(__builtin_convertvector(x, float __attribute__((vector_size(4 * kLanes)))));
}

// The numbers of one pack of vectors, or of several in a row of channels.
struct Written {
    const Pack* numbers;
    unsigned lanes;  // a bit for each lane that is written
    int packs = 1;
    ptrdiff_t stride = 0;  // from one pack's numbers to the next one's
};

// Scales, limits and rounds a run of numbers, and writes them.
template <int Parts, class T>
class Writer {
  public:
    L2BOX_INLINE Writer(const l2box_output& array, const Offsets& offsets, Run run, const Written& source)
        : run_(run),
          source_(source),
          limit_(splat(static_cast<Real>(limit_of<T>(array)))),
          scale_(splat(static_cast<Real>(scale_of(array)))),
          data_(static_cast<T*>(array.data) + Parts * run.first),
          next_pack_(Parts * kLanes * offsets.outer_stride),
          count_(Parts * run.count) {
        offsets.find(starts_);
        if constexpr (std::is_same_v<T, Real>) {
            if (run.stride == 1 && count_ >= kLanes) transposed();
        }
        if constexpr (sizeof(T) <= 4 && !std::is_same_v<T, Bfloat16>) {
            if (run.stride == 1 || sizeof(T) == 4) {
                constexpr int kInWord = 4 / sizeof(T);
                if (source.lanes == kAllLanes && run.stride == 1 && offsets.have_step(run.count)) densely<kInWord, 1>();
                by_words<kInWord>();
                if constexpr (sizeof(T) == 1) by_words<2>();
            }
        }
        one_by_one();
    }

  private:
    Run run_;
    Written source_;
    Pack limit_, scale_;
    T* data_;
    ptrdiff_t next_pack_;
    int count_, done_ = 0;
    int64_t starts_[kLanes];

    L2BOX_INLINE Pack finished(int pack, int i) const {
        const Pack x = clip(source_.numbers[pack * source_.stride + i] * scale_, limit_);
        return std::is_integral_v<T> ? x + with_sign(splat(0.5), x) : x;  // the cast truncates
    }

    L2BOX_INLINE T* place_of(int pack, int i) const {
        return data_ + pack * next_pack_ + Parts * (i / Parts * run_.stride) + i % Parts;
    }

    L2BOX_INLINE void transposed() {
        for (; done_ < count_; done_ += kLanes) {
            const int start = std::min(done_, count_ - kLanes);
            for (int pack = 0; pack < source_.packs; ++pack) {
                Pack block[kLanes];
                L2BOX_UNROLL
                for (int i = 0; i < kLanes; ++i) block[i] = finished(pack, start + i);
                transpose(block);
                L2BOX_UNROLL
                for (int lane = 0; lane < kLanes; ++lane) {
                    if (source_.lanes >> lane & 1) store(place_of(pack, start) + Parts * starts_[lane], block[lane]);
                }
            }
        }
    }

    // `AtOnce` numbers as one word of 32 bits for each lane.
    template <int AtOnce>
    L2BOX_INLINE Shorts word_at(int pack, int first) const {
        Shorts word{};
        L2BOX_UNROLL
        for (int i = 0; i < AtOnce; ++i) word |= as_word<T>(finished(pack, first + i)) << 8 * sizeof(T) * i;
        return word;
    }

    // Where a pack's words lie side by side, and each lane has 1, 2, 4 or 8, whole registers are stored.
    template <int AtOnce, int Words>
    L2BOX_INLINE void densely() {
        if constexpr (kIsSingle && Words <= 8 && !std::is_same_v<T, int32_t>) {
            if (count_ != Words * AtOnce || done_ > 0) return densely<AtOnce, 2 * Words>();
            for (int pack = 0; pack < source_.packs; ++pack) {
                Pack rows[Words];
                for (int i = 0; i < Words; ++i) rows[i] = Pack(word_at<AtOnce>(pack, AtOnce * i));
                zip_rows(rows);
                L2BOX_UNROLL
                for (int i = 0; i < Words; ++i)
                    std::memcpy(place_of(pack, 0) + Parts * starts_[0] + i * AtOnce * kLanes, rows + i, sizeof(Pack));
            }
            done_ = count_;
        }
    }

    template <int AtOnce>
    L2BOX_INLINE void by_words() {
        if (done_ + AtOnce > count_ || source_.lanes == 0) return;
        int64_t lanes[kLanes], places[kLanes];  // a lane that is not written repeats one that is, which needs no branch
        for (int i = 0; i < kLanes; ++i) {
            lanes[i] = source_.lanes >> i & 1 ? i : __builtin_ctz(source_.lanes);
            places[i] = Parts * starts_[lanes[i]];
        }
        for (; done_ + AtOnce <= count_; done_ += AtOnce) {
            for (int pack = 0; pack < source_.packs; ++pack) {
                const Shorts word = word_at<AtOnce>(pack, done_);
                T* to = place_of(pack, done_);
                int32_t words[kLanes];
                std::memcpy(words, &word, sizeof word);
                keep_in_memory(words);
                L2BOX_UNROLL
                for (int i = 0; i < kLanes; ++i) std::memcpy(to + places[i], words + lanes[i], AtOnce * sizeof(T));
            }
        }
    }

    L2BOX_INLINE void one_by_one() {
        for (; done_ < count_; ++done_) {
            for (int pack = 0; pack < source_.packs; ++pack) {
                const Pack x = finished(pack, done_);
                for (unsigned left = source_.lanes; left != 0; left &= left - 1)
                    place_of(pack, done_)[Parts * starts_[__builtin_ctz(left)]] = T(x[__builtin_ctz(left)]);
            }
        }
    }
};

template <int Parts>
void write(const l2box_output& array, const Offsets& offsets, Run run, const Written& source) {
    with_type(array, [&](auto* data) {
        const Writer<Parts, std::remove_pointer_t<decltype(data)>> writer(array, offsets, run, source);
    });
}

}  // namespace l2box::L2BOX_VARIANT
